"""Learners' names and groups, from a teacher's own file. They go into the page, and nowhere else."""

from pathlib import Path

import pandas as pd

from pipeline.errors import InputError
from pipeline.ingest.sources.decoding import WORKBOOK_ERRORS, decode
from pipeline.ingest.sources.sheets import read_sheet
from pipeline.models.vocabulary import natural_order

ADVICE = "Give --roster a CSV or workbook with the columns learner_id, name and group."
MOST_GROUPS_NAMED = 20


def read_roster(path: Path, encoding: str | None, group: str | None) -> pd.DataFrame:
    """A row of `learner_id` and `name` for each learner, or each of the group. A name may be empty."""
    try:
        table = read_sheet(decode(path.read_bytes(), encoding), ["learner_id"])
    except (InputError, *WORKBOOK_ERRORS) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}. {ADVICE}") from error
    if "learnerid" not in table:
        raise InputError(f"{path} has no column learner_id. {ADVICE}")
    if "group" not in table and (group is not None or "name" not in table):
        raise InputError(f"{path} has no column {'name' if group is None else 'group'}. {ADVICE}")
    table = table.reindex(columns=["learnerid", "name", "group"], fill_value="")
    table = table.rename(columns={"learnerid": "learner_id"})
    if (blank := table[table.learner_id == ""]).size:
        row = ", ".join(filter(None, blank.iloc[0]))
        raise InputError(f"{path}: the row '{row}' has no learner_id. Fill it in, or delete the row.")

    # A learner in several groups has a row for each.
    names = table[table.name != ""].drop_duplicates(["learner_id", "name"])[["learner_id", "name"]]
    if (twice := names.learner_id[names.learner_id.duplicated()]).size:
        raise InputError(f"{path} gives learner '{twice.iloc[0]}' two names. Keep one.")
    if group is not None:
        groups = sorted(set(table.group) - {""}, key=natural_order)
        if group not in groups:
            raise InputError(
                f"{path} has no group '{group}'. It has: {', '.join(groups[:MOST_GROUPS_NAMED]) or 'none'}."
            )
        table = table[table.group == group]
    return table[["learner_id"]].drop_duplicates().merge(names, how="left").fillna("")
