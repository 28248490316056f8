"""A flat JSON object for each event, on a line of its own or in an array."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import column, each_distinct, first_reason, only, with_columns
from pipeline.errors import InputError
from pipeline.reading.asking import quoted
from pipeline.reading.columns import INPUT_COLUMNS, USUAL_NAMES, first_named
from pipeline.reading.files import decoding
from pipeline.reading.files.log_file import LogFile
from pipeline.reading.files.samples import FileSample
from pipeline.reading.files.sheets import plain
from pipeline.reading.formats import documents
from pipeline.reading.formats.plain import KNOWN_NAMES, Plain
from pipeline.reading.formats.tabular.layouts import Cells, Objects

LATE_KEYS = (*INPUT_COLUMNS, "max_score")
WRAPPER = re.compile(r"[^\[]*:\s*\[\s*\{")  # as in {"count": 2, "results": [{
SAMPLED_RECORDS = 2000  # from which the keys are gathered
RARER_BY = 10  # A spelling of a key is not read if another is at least this many times as common.


@dataclass(frozen=True)
class JsonLines(Plain):
    name = "jsonl"

    is_spread: bool = False
    later: tuple[str, ...] = ()  # input columns that the sample lacks

    @classmethod
    def recognizes(cls, sample: FileSample, config: Config) -> bool:
        return documents.is_json(sample)

    @classmethod
    def for_file(cls, sample: FileSample, config: Config) -> Self:
        if not sample.text.strip("[] \r\n"):
            return cls(Objects(()), is_spread=True)
        is_spread, counts = documents.is_spread(sample), Counter[str]()
        texts = list(islice(decoding.json_records(sample.text) if is_spread else sample.lines, SAMPLED_RECORDS))
        for text in texts:
            with suppress(ValueError):
                counts.update(
                    key for one in documents.parse(text, config.limits) if isinstance(one, dict) for key in one
                )
        # A key that a damaged row misspells must not rival the right one.
        commonest = {plain(key): count for key, count in reversed(counts.most_common())}
        keys = [key for key, count in counts.items() if count * RARER_BY > commonest[plain(key)]]
        is_wrapped = any(map(WRAPPER.match, texts[:1])) and not set(map(plain, keys)) & KNOWN_NAMES
        if not keys or (is_wrapped and not any(theirs for _, theirs in config.input.columns)):
            raise InputError(
                f"{sample.file.name} has no flat JSON objects. "
                "Save one on each line, or as an array with nothing around it."
            )
        one_a_line = "\n".join(re.sub(r"[\r\n]", " ", text) for text in texts).encode(errors="replace")
        reader = cls.laid_out(Objects(tuple(keys)), FileSample(sample.file, one_a_line, is_whole=True), config)
        # An optional key may first turn up further down.
        later = [name for name in LATE_KEYS if not first_named(list(counts), name)]
        rare = [key for key in counts if key not in keys and first_named(list(reader.mapping().values()), plain(key))]
        doubts = [f"the key {quoted([key])} is not read, since most records spell it otherwise" for key in rare]
        reader = replace(reader, doubts=(*reader.doubts, *doubts))
        return replace(reader, layout=Objects((*keys, *later)), later=tuple(later), is_spread=is_spread)

    @classmethod
    def learners_in(cls, text: str) -> Iterable[str]:
        names = {plain(name) for name in ["learner_id", *" ".join(USUAL_NAMES["learner_id"]).split()]}
        return [
            value for name, value in re.findall(r'"([^"]+)"\s*:\s*"?([^",{}\s]+)[",}]', text) if plain(name) in names
        ]

    def as_written(self, cells: Cells, file: LogFile, config: Config) -> pa.Table:
        rows = super().as_written(cells, file, config)
        if (key := self._name_of("learner_id")) and (broken := column(rows, "problem").is_valid()).true_count:
            # So that an erasure finds the row, whatever the key is called.
            pattern = rf'"\Q{key}\E"\s*:\s*"?(?P<id>[^",{{}}]+)[",}}]'
            (named,) = pc.extract_regex(only(column(rows, "raw"), broken), pattern).flatten()
            named = each_distinct(named, decoding.unescaped, pa.string())
            rows = with_columns(rows, learner_id=pc.coalesce(column(rows, "learner_id"), named))
        late, mapped = {name: cells.named(name) for name in self.later}, self.mapping()
        is_renamed = {
            f"its key {name} takes the place of the one at the file's start; give those rows their own file": pc.and_(
                found.is_valid(), column(rows, name).is_null()
            )
            for name, found in late.items()
            if name in mapped
        }
        problem = pc.coalesce(column(rows, "problem"), first_reason(is_renamed)) if is_renamed else rows["problem"]
        return with_columns(rows, problem=problem, **{name: late[name] for name in late if name not in mapped})

    def unused(self) -> list[str]:
        return [name for name in super().unused() if name not in self.later]

    @property
    def is_one_document(self) -> bool:
        return self.is_spread
