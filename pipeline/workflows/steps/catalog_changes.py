"""Warnings that the stored events and the catalog have come apart."""

import json
from contextlib import suppress

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config, values_in
from pipeline.core.arrays import holds, same, with_columns
from pipeline.errors import InputError
from pipeline.models.vocabulary import ITEM, Vocabulary
from pipeline.reading.asking import quoted
from pipeline.reading.catalog import NO_KEY, Lookup
from pipeline.reading.files.listing import files_here
from pipeline.reading.logs import read_files
from pipeline.warehouse.storage.staging import as_arrow
from pipeline.warehouse.tables import TABLES
from pipeline.workflows.steps.draft import Draft

CATALOG = "input.catalog"


def keyless(draft: Draft) -> int:
    """How many earlier rows are still rejected for want of an answer key.

    Tonight's rows were read with the new keys, and so was a file that came again, so those do not count.
    """
    versions = (draft.warehouse.dataset("rejects", files["rejects"]) for files in (draft.published, draft.files))
    return int(min(rejects.count_rows(pc.field("reason") == NO_KEY) for rejects in versions))


def left_behind(draft: Draft, earlier: pd.DataFrame, waiting: int) -> list[str]:
    """Warnings of what was read with the `earlier` catalog, and would be read otherwise with the draft's."""
    before, now, found = Lookup.of(earlier), Lookup.of(draft.frame("catalog")), []
    if not now.tags.equals(before.tags):
        counts = draft.warehouse.read("item_counts", draft.files["item_counts"])
        bare = with_columns(counts, skills=pa.nulls(len(counts), pa.string()))
        stored, old, new = (rows["skills"] for rows in (counts, before.tagged(bare), now.tagged(bare)))
        # Where the catalog has cleared an item's tags, the log's own are right.
        stale = counts.filter(~same(new, stored) & ~same(new, old) & (holds(new.is_valid()) | same(stored, old)))
        if len(stale):
            found.append(
                f"The catalog has new tags for {quoted(pc.unique(stale['item_id']).to_pylist())}. "
                f"{pc.sum(stale['uses']).as_py():,} stored events keep their old ones, until you backfill their days. "
                "Give that `learntrace backfill` the logs, --from, --to and --refit."
            )
    if waiting > 0 and not now.keys.equals(before.keys):
        found.append(
            f"The catalog's keys have changed. {waiting:,} rows that were rejected for want of one are no events, "
            "until you backfill their days."
        )
    return found


def untagged(before: pd.DataFrame, now: pd.DataFrame) -> list[str]:
    """A warning of new questions with no tags, in a course whose earlier ones all had some. Both are item counts."""

    def is_tagged(counts: pd.DataFrame) -> pd.Series:
        questions = counts[counts.kind == "answer"]
        return questions.skills.fillna("").ne("").groupby([questions.course_id, questions.item_id]).any()

    earlier, later = is_tagged(before), is_tagged(now)
    tagged_courses = earlier.groupby(level=0).all().loc[lambda is_whole: is_whole].index
    bare = later.index[~later & later.index.get_level_values(0).isin(tagged_courses)].difference(earlier.index)
    if bare.empty:
        return []
    return [
        f"The new questions {quoted(bare.get_level_values(1))} have no tags, so they count toward no skill. "
        "Give them tags in the catalog or the log, and backfill their days with --refit."
    ]


def unfitted_tags(draft: Draft) -> list[str]:
    """A warning of stored tags that the model does not have, since it reads an item's tags only in a fit."""
    if draft.model is None:
        return []
    fitted = draft.model.model.vocabulary.items.query("uses > 0")
    stored = Vocabulary().for_fitting(draft.frame("item_counts")).items
    # An untagged item may have topics in the model.
    retagged = stored.merge(fitted, on=ITEM).query("skills_x != skills_y and skills_x != ''")
    if retagged.empty:
        return []
    return [
        f"The model still has the old tags of {quoted(sorted(set(retagged.item_id)))}, and so do scores and the "
        "report until the next refit. To have the new ones now, run `learntrace fit` and then `learntrace trace`."
    ]


def unread(draft: Draft, config: Config) -> list[str]:
    """A warning if the command names no catalog, and the last one named is on this machine and has changed since."""
    named = ((run, values_in(json.loads(run["config"]), [CATALOG])[CATALOG]) for run in reversed(draft.earlier_runs))
    for run, path in [] if config.input.catalog else named:
        if not path or run["command"] not in ("run", "ingest", "backfill"):
            continue
        with suppress(InputError):  # The command does not need that file.
            is_newer = any(file.modified > run["finished_at"].timestamp() * 1000 for file in files_here(path) or [])
            if is_newer and _would_change(draft, config.changed({CATALOG: path})):
                return [f"The catalog {path} has changed since run {run['run']} read it. Give {CATALOG} to read it."]
        break
    return []


def _would_change(draft: Draft, config: Config) -> bool:
    """Whether reading the catalog would change the stored one.

    A catalog that is only exported again makes no run when it is read, so its time alone would warn for good.
    """
    items = read_files(draft.engine, [], config, draft.frame("catalog")).catalog
    schema = TABLES["catalog"].schema
    return not as_arrow("catalog", items).cast(schema).equals(draft.warehouse.read("catalog", draft.files["catalog"]))
