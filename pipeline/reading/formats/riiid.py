"""Riiid's train.csv. `catalog` reads the tags in its questions.csv and lectures.csv."""

from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import column, joined, only, with_columns
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.formats.tabular.layouts import Cells
from pipeline.reading.formats.tabular.reader import TableReader, as_rows, where
from pipeline.reading.typing import values

# Each learner's clock starts at zero, which is placed at the start of 2000: gaps are real, and dates are not.
ORIGIN_MILLISECONDS = 946_684_800_000


@dataclass(frozen=True)
class Riiid(TableReader):
    name = "riiid"
    signature = ("user_id", "content_id", "content_type_id", "timestamp", "answered_correctly")
    combine_by = "learner_id"

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        learner, given = cells.number_id("user_id"), values.text(cells.named("timestamp"))
        elapsed = values.number(given)
        elapsed = only(elapsed, pc.less(pc.abs(elapsed), 2.0**62)).cast(pa.int64(), safe=False)
        is_lecture = pc.is_in(pc.utf8_lower(cells.number_id("content_type_id")), pa.array(["1", "true"]))
        item = pc.binary_join_element_wise(pc.if_else(is_lecture, "l", "q"), cells.number_id("content_id"), "")
        return as_rows(
            cells,
            learner_id=learner,
            item_id=item,
            event_id=joined(["riiid", learner, elapsed.cast(pa.string()), item], ":"),
            kind=where(is_lecture, "resource"),
            correct=cells.named("answered_correctly"),
            timestamp=pc.coalesce(pc.add(elapsed, ORIGIN_MILLISECONDS).cast(pa.string()), given),
            order=cells.named("row_id"),
            duration=cells.named("prior_question_elapsed_time"),
        )

    @classmethod
    def combined(cls, rows: pa.Table) -> pa.Table:
        """Give each bundle of questions its duration, which Riiid puts on the rows of the learner's next bundle."""
        bundle = ["learner", "time"]
        questions = pa.table(
            {
                "learner": only(column(rows, "learner_id"), column(rows, "kind").is_null()),
                "time": values.whole_number(column(rows, "timestamp")).cast(pa.float64(), safe=False),
                "prior": values.number(values.text(column(rows, "duration"))),
            }
        ).to_pandas()
        own = questions.groupby(bundle).prior.max().groupby("learner").shift(-1).rename("own") / 1000
        seconds = questions.join(own, on=bundle).own if len(own) else questions.prior * float("nan")
        return with_columns(rows, duration=pa.array(seconds, pa.float64()).cast(pa.string()))

    def caveats(self, skipped: Mapping[str, int], *, is_first_run: bool) -> list[str]:
        lacking = (
            "Each learner's last bundle of an earlier run has no duration. A backfill from all the files gives it one"
        )
        return [] if is_first_run else [lacking]

    def mapping(self) -> Mapping[str, str]:
        return {
            "learner_id": "user_id",
            "item_id": "content_id, after q or l by content_type_id",
            "correct": "answered_correctly",
            "timestamp": "timestamp, counted from 2000-01-01",
            "order": "row_id",
            "duration": "the next bundle's prior_question_elapsed_time",
        }
