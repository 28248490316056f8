"""The work of `api.dif`: check a caller's log and Series of groups, and test each question for DIF."""

import warnings
from collections.abc import Hashable
from functools import partial

import pandas as pd

from pipeline.analytics.dif import differences
from pipeline.analytics.groups import SMALLEST_GROUP, large_enough
from pipeline.analytics.matching import first_tries
from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.models.frames import as_events
from pipeline.reading import pseudonyms

ROW_NUMBERS = "`groups` is indexed by row numbers, which are taken for learners' ids. If they are not, use set_index."


def dif_of_frame(log: pd.DataFrame, given: pd.Series, reference: Hashable | None, config: Config) -> pd.DataFrame:
    groups, labels = _as_text(given)
    if key := pseudonyms.pseudonym_key(config):  # The log may be raw, or a warehouse's `events`.
        groups = pd.concat([groups, groups.rename(partial(pseudonyms.pseudonym, key))])
    if log.empty or (tries := first_tries(as_events(log, config.changed({"privacy.pseudonyms": False})))).empty:
        raise InputError("The log has no graded answer to compare groups on. Check its `correct` column.")
    learners = tries.learner_id.cat.categories
    is_of_rows = given.index.equals(log.index) and len(log) > len(learners)
    if given.index.name is None and (is_of_rows or ("0" in groups and "0" not in learners)):
        warnings.warn(ROW_NUMBERS, stacklevel=3)
    groups = groups[groups.index.isin(learners)]
    if groups.empty:
        raise InputError(
            f"No learner of the log, such as '{learners[0]}', has a group. Index `groups` by learner_id. "
            'If the log has pseudonyms, give settings={"privacy.pseudonyms": True}.'
        )
    shown = large_enough(groups)
    if groups.nunique() < 2 or not shown:
        raise InputError(
            f"There is nothing to compare: that takes two groups with {SMALLEST_GROUP} or more of the log's learners. "
            "Check `groups`, or join small ones."
        )
    chosen = shown[0] if reference is None else _text(reference)
    if chosen not in shown:
        raise InputError(
            f"The reference '{chosen}' is not a group with {SMALLEST_GROUP} or more of the log's learners. "
            f"Choose one of: {', '.join(shown)}."
        )
    if missing := len(learners) - len(groups):
        warnings.warn(f"{missing:,} of the log's {len(learners):,} learners have no group to compare.", stacklevel=3)
    if small := groups.nunique() - len(shown):
        warnings.warn(f"Groups of fewer than {SMALLEST_GROUP} learners are not tested: {small:,} here.", stacklevel=3)
    rows = differences(lambda function: function(tries), groups, chosen)
    rows.insert(3, "reference", [labels[chosen]] * len(rows))
    return rows.assign(group=rows.group.map(labels))


def _as_text(given: pd.Series) -> tuple[pd.Series, dict[str, Hashable]]:
    """The groups as text, indexed by learner id as text, without the missing; and each group's original label."""
    if not isinstance(given, pd.Series) or given.index.nlevels > 1:
        raise InputError('`groups` must be a Series by learner_id, such as roster.set_index("learner_id")["sex"].')
    given = given[given.notna().to_numpy() & given.index.notna()].astype(object)
    rows = pd.DataFrame({"learner": map(_text, given.index), "group": map(_text, given)}, dtype=object)
    labels = dict(zip(rows.group, given, strict=True))
    rows = rows[rows.group != ""].drop_duplicates()
    if (twice := rows.learner[rows.learner.duplicated()]).size:
        raise InputError(f"`groups` puts learner '{twice.iloc[0]}' in two groups. Keep one.")
    return rows.set_index("learner").group, labels


def _text(value: object) -> str:
    """A value as text, the way a log's ids are read. pandas stores whole numbers as floats when some are missing."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
