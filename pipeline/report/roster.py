"""Learners' names and groups, from a teacher's own file. They go into the page, and nowhere else."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models.vocabulary import natural_order
from pipeline.reading import pseudonyms
from pipeline.reading.files.decoding import WORKBOOK_ERRORS, decode
from pipeline.reading.files.sheets import plain, read_sheet

ADVICE = "Give --roster a CSV or workbook with the columns learner_id, name and group."
MOST_GROUPS_NAMED = 20


@dataclass(frozen=True)
class Grouping:
    """A column of a roster to compare learners by. No message says which group anyone is in."""

    path: Path
    column: str
    groups: pd.Series  # by id, as the tables have it, for those who have one

    def among(self, learners: pd.Series | pd.Index, place: str) -> pd.Series:
        if (present := self.groups[self.groups.index.isin(learners)]).empty:
            raise InputError(
                f"{self.path}: no learner with a value for {self.column} has a graded answer in {place}. "
                "Its ids must be those of the logs. Give the --config of the runs if they use pseudonyms."
            )
        return present


def read_grouping(path: Path | None, column: str, config: Config) -> Grouping:
    if path is None:
        raise InputError("--compare-by names a column of the roster. Give --roster FILE too.")
    table, name = _read(path, config.input.encoding, column), plain(column)
    if name not in (others := list(table.columns.drop("learnerid"))):
        raise InputError(f"{path} has no column '{column}' to compare by. It has: {', '.join(others) or 'no other'}.")
    table = table.loc[table[name] != "", ["learnerid", name]].drop_duplicates()
    if (table.learnerid == "").any():
        raise InputError(f"{path}: a row has no learner_id. Fill it in, or delete the row.")
    if (twice := table.learnerid[table.learnerid.duplicated()]).size:
        raise InputError(f"{path} gives learner '{twice.iloc[0]}' two values for {column}. Keep one, to compare by it.")
    groups, key = table.set_index("learnerid")[name].rename_axis(None), pseudonyms.pseudonym_key(config)
    return Grouping(path, column, groups.rename(partial(pseudonyms.pseudonym, key)) if key else groups)


def read_roster(path: Path, encoding: str | None, group: str | None, *, is_compared: bool = False) -> pd.DataFrame:
    """A row of `learner_id` and `name` for each learner, or each of the group. A name may be empty."""
    table = _read(path, encoding)
    if "group" not in table and (group is not None or not ("name" in table or is_compared)):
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


def _read(path: Path, encoding: str | None, wanted: str | None = None) -> pd.DataFrame:
    try:
        table = read_sheet(decode(path.read_bytes(), encoding), ["learner_id"], wanted)
    except (InputError, *WORKBOOK_ERRORS) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}. {ADVICE}") from error
    if "learnerid" not in table:
        raise InputError(f"{path} has no column learner_id. {ADVICE}")
    return table
