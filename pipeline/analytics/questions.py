"""What first tries say of each question: its plain figures, and its flags. docs/content.md has the rules."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from pipeline.analytics import wrong_keys
from pipeline.config import Config, Flags
from pipeline.kalman.jit import Array
from pipeline.models.blocks import Block
from pipeline.models.fitted import Fitted
from pipeline.models.fitting import changes, first_tries
from pipeline.models.fitting.first_tries import FirstTries
from pipeline.models.frames import as_timestamps
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.models.vocabulary import QUESTION

MIS_KEYED, CHECK_KEY, CHANGED, MEASURES_NOTHING = "mis-keyed", "check key", "changed", "measures nothing"
UNFIT_TO_ASK = [MIS_KEYED, CHECK_KEY, MEASURES_NOTHING]
FIGURES = ["first_tries", "first_try_share", "item_rest_correlation"]
# Strength weighs a learner's other first tries: all, those on the same skill, and those within `REACH` of this one.
OVERALL_WEIGHT, SKILL_WEIGHT, NEARBY_WEIGHT, REACH = 0.5, 0.2, 0.6, 8
# A question is flagged "check key" from this chance that its key is wrong.
CHECK_KEY_FROM = 0.4
OUTDATED_NOTE = " The earlier answers no longer count toward scores."
# Questions are compared with their course's median, and only if that shows that the others measure something.
LEAST_TYPICAL_DISCRIMINATION, WEAK_SHARE = 0.1, 0.5
# Discrimination is judged only with at least this many right first tries, and as many wrong.
FEWEST_OF_EACH_OUTCOME = 10


def figures_and_flags(fitted: Fitted, total: SumOverBlocks, config: Config) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """Each question's `FIGURES`, and its rows of `content_flags`. Two passes over the blocks."""
    questions = fitted.model.vocabulary.questions
    names = questions.frame[QUESTION]
    counts = total(partial(first_tries.count, len(questions)))
    sums = total(partial(_sums, first_tries.usual_share(counts), questions.first_skill, fitted.changes))
    figures = names.assign(
        first_tries=counts["tries"].astype(int),
        first_try_share=counts["right"] / np.where(counts["tries"] > 0, counts["tries"], np.nan),
        item_rest_correlation=_correlation(sums["rest"]),
    )
    flags = [*_flags(names, sums["levels"], config.flags), _changed(fitted.changed_questions, config)]
    return figures.drop_duplicates(QUESTION), flags


def _sums(share: Array, skill: Array, changed: Array, block: Block) -> Statistics:
    """`rest` has the `_moments` of being right and the learner's share right elsewhere.

    `levels` counts the tries of each question as it is now, by outcome and strength.
    """
    tries = FirstTries.of(block)
    track, question, is_right = tries.track, tries.question, tries.is_right
    others = np.bincount(track)[track] - 1
    rest = (np.bincount(track, is_right)[track] - is_right) / np.maximum(others, 1)
    moments = [np.bincount(question, term * (others > 0), len(share)) for term in _moments(rest, is_right * 1.0)]

    strength = (
        OVERALL_WEIGHT * tries.strength_within(track, share)
        + SKILL_WEIGHT * tries.strength_within(pd.factorize(track << 32 | skill[question])[0], share)
        + NEARBY_WEIGHT * tries.strength_nearby(REACH, share)
    )
    shape = len(share), 2, len(wrong_keys.LEVELS)
    cell = np.ravel_multi_index((question, is_right * 1, wrong_keys.level_of(strength)), shape)
    levels = np.bincount(cell[~changes.is_outdated(changed, question, tries.time)], minlength=np.prod(shape))
    return {"rest": np.array(moments), "levels": levels.reshape(shape)}


def _moments(x: Array, y: Array) -> list[Array]:
    """The terms 1, x, y, x² and xy, whose sums give a correlation. The outcome y is 0 or 1, so y² is y."""
    return [x**0 * y**0, x * y**0, y * x**0, x * x * y**0, x * y]


def _correlation(moments: Array) -> Array:
    """Pearson's correlation from summed `_moments`, or NaN where either side never varies."""
    x, y, xx, xy = moments[1:] / np.maximum(moments[0], 1)
    spread = (xx - x * x) * y * (1 - y)
    return np.asarray(((xy - x * y) / np.sqrt(np.where(spread > 1e-12, spread, np.nan))).clip(-1, 1))


def _flags(names: pd.DataFrame, levels: Array, settings: Flags) -> list[pd.DataFrame]:
    is_enough = levels.sum(axis=(1, 2)) >= settings.min_evidence
    levels = levels[is_enough]
    n, right = levels.sum(axis=(1, 2)), levels[:, 1].sum(axis=1)
    rows, share = names[is_enough].assign(evidence=n), right / n

    # The biserial correlation, which unlike Pearson's does not shrink when a question is very easy or hard.
    pearson = _correlation(
        np.einsum("qol,mol->mq", levels, _moments(wrong_keys.LEVELS[None], np.array([[0.0], [1.0]])))
    )
    stretch = np.sqrt(2 * np.pi * share * (1 - share)) * np.exp(0.5 * ndtri(share.clip(1e-9, 1 - 1e-9)) ** 2)
    r = pd.Series(pearson * stretch, rows.index)

    wrong = np.zeros(len(rows))
    for own in rows.groupby("course_id").indices.values():
        wrong[own] = wrong_keys.chance_of_wrong_key(levels[own])
    is_mis_keyed, is_doubtful = (wrong >= settings.confidence) & (r < 0), wrong >= CHECK_KEY_FROM
    signs = np.where(r < 0, "Stronger learners do worse on it", "Even strong learners seldom get it right")
    why = [f"{sign}, and {part:.0%} of first tries are right." for sign, part in zip(signs, share, strict=True)]
    keyed = rows.assign(value=r.fillna(0), reason=pd.Series(why, rows.index, object) + " Check its answer key.")

    mixed = r.where(np.minimum(right, n - right) >= FEWEST_OF_EACH_OUTCOME)
    typical = mixed.groupby(rows.course_id).transform("median")
    at_best = mixed + ndtri(settings.confidence) * stretch / np.sqrt(n)
    is_weak = (at_best < WEAK_SHARE * typical) & (typical > LEAST_TYPICAL_DISCRIMINATION) & ~is_doubtful
    is_easy = betaincinv(right, n - right + 1, 1 - settings.confidence) > settings.too_easy
    is_hard = betaincinv(right + 1, n - right, settings.confidence) < settings.too_hard
    extreme = rows.assign(value=share, reason=[f"{part:.0%} of first tries are right." for part in share])
    weak = rows.assign(value=r, reason="Strong and weak learners do about equally well on it.")
    return [
        keyed[is_mis_keyed].assign(flag=MIS_KEYED),
        keyed[is_doubtful & ~is_mis_keyed].assign(flag=CHECK_KEY),
        weak[is_weak].assign(flag=MEASURES_NOTHING),
        extreme[is_easy].assign(flag="too easy"),
        extreme[is_hard].assign(flag="too hard"),
    ]


def _changed(rows: pd.DataFrame, config: Config) -> pd.DataFrame:
    rows = rows.assign(changed_at=as_timestamps(rows.time), value=rows.share_since - rows.share_before)
    reasons = [
        f"It became {'easier' if row.value > 0 else 'harder'} around {day.day} {day:%b %Y}: "
        f"{row.share_before:.0%} of {row.tries_before:,.0f} first tries were right before, "
        f"and {row.share_since:.0%} of {row.tries_since:,.0f} since." + (OUTDATED_NOTE if row.followed else "")
        for row, day in zip(rows.itertuples(), rows.changed_at.dt.tz_convert(config.input.time_zone), strict=True)
    ]
    return rows.assign(flag=CHANGED, evidence=(rows.tries_before + rows.tries_since).astype(int), reason=reasons)
