"""Questions that became much easier or harder on some date, as when one leaks or its key is mended."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, expit, logit, xlogy

from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block
from pipeline.models.fitting import first_tries
from pipeline.models.fitting.first_tries import FirstTries
from pipeline.models.protocol import Model, Statistics, SumOverBlocks
from pipeline.models.vocabulary import KEYS

# A change's row: the question's place, the time, whether the model follows it, and the first tries on each side.
QUESTION, TIME, FOLLOWED = range(3)
SIDES = ["tries_before", "share_before", "tries_since", "share_since"]
COLUMNS = ["question", "time", "followed", *SIDES]
NO_CHANGES = np.empty((0, len(COLUMNS)))
DAY = 86_400
# About this many dates are tried for each question. Their tests overlap, so they count as fewer.
DATES, INDEPENDENT_DATES = 32, 6
# So are the ends of its longest breaks, which a denser draw finds. One new class is too small a share to be drawn.
BREAKS, LEAST_BREAK, DENSER = 2, 28 * DAY, 8
# The median statistic of questions that are steady. Where a course's median is higher, its threshold is
# inflated to match, by at most the second of these.
STEADY_MEDIAN, MOST_INFLATION = 2.1, 2.0
# A change needs this many first tries on each side, and this much difference in the share right.
FEWEST_TRIES, LEAST_CHANGE = 10, 0.15
# Strength is taken over this many tries each way: few enough to follow learning, and more than one leaked quiz.
REACH = 20
# Changes are widespread in this share of a concept's questions, or if so many of a course's come within a week.
WIDESPREAD_SHARE, WIDESPREAD_COUNT, WEEK = 1 / 3, 3, 7 * DAY
# Within one sitting, those who answer late are the slow and the hurried.
LONGEST_SITTING = 3 * 3_600
SUMS = ["tries", "right", "expected", "held_back", "variance"]
NEWTON_STEPS = 6


def find(model: Model[Any], total: SumOverBlocks) -> Array:
    """The latest change of each question that has one, in `COLUMNS`. Up to three passes over the blocks."""
    counts = total(partial(first_tries.count, len(model.vocabulary.questions)))
    is_judged = counts["timed"] >= max(model.config.flags.min_evidence, 2 * FEWEST_TRIES)
    if not is_judged.any():
        return NO_CHANGES
    periods = _summed_periods(total, counts, is_judged, model.config.input.time_zone)
    cuts = _latest_cuts(model, periods)
    question, time = cuts.question.to_numpy(), cuts.time.to_numpy()

    # Marks under a wrong key are no evidence to lose.
    earlier = periods[periods.time < periods.question.map(pd.Series(time, question))]
    is_safe = np.isin(question, earlier.question[_runs_backward(earlier)]) | _is_alone(model, question, time)
    followed = is_safe & model.estimated_questions[question] & model.config.fit.follow_changes
    return np.asarray(cuts.assign(followed=followed)[COLUMNS].to_numpy(float))


def is_outdated(changes: Array, question: Array, time: Array) -> Array:
    """For each answer, whether it came before its question changed."""
    row = pd.Index(changes[:, QUESTION].astype(int)).get_indexer(question)
    return np.asarray(time < np.append(changes[:, TIME], -np.inf)[row])


def without_outdated(changes: Array, block: Block) -> Block:
    """The block as a model takes it: an answer from before a change that it follows has no outcome."""
    if not changes[:, FOLLOWED].any():
        return block
    outdated = (block.kind == ANSWER) & is_outdated(changes[changes[:, FOLLOWED] > 0], block.item, block.time)
    return block._replace(sign=block.sign * ~outdated, score=np.where(outdated, np.nan, block.score))


def skipping_outdated(changes: Array, total: SumOverBlocks) -> SumOverBlocks:
    """The same sums, over blocks `without_outdated` answers."""
    return lambda function: total(partial(_on_current, changes, function))


def _summed_periods(total: SumOverBlocks, counts: Statistics, is_judged: Array, zone: str) -> pd.DataFrame:
    """The first tries from each date to the next."""
    drawn = total(partial(_drawn_dates, is_judged * DATES / np.maximum(counts["timed"], 1)))
    # Each drawn date starts a period, and so does the beginning of time.
    beginnings = _periods(np.arange(len(is_judged)), np.full(len(is_judged), -np.inf))
    after_breaks = _after_breaks(np.concatenate(drawn["dense"]), zone)
    starts = np.unique(np.concatenate([beginnings, *drawn["dates"], after_breaks]))
    sums = total(partial(_by_period, starts, first_tries.usual_share(counts)))
    periods = pd.DataFrame({"question": starts.real.astype(int), "time": starts.imag, **sums})
    is_backward = _runs_backward(periods)
    periods["expected"] = periods.expected.mask(is_backward, periods.expected_backward)
    periods["held_back"] = first_tries.PRIOR_PRECISION * periods.strength.mask(is_backward, -periods.strength)
    return periods


def _latest_cuts(model: Model[Any], periods: pd.DataFrame) -> pd.DataFrame:
    """The last of each question's cuts that are large and sure. What follows one is searched for the next."""
    cuts, course = _best_cuts(periods), model.vocabulary.questions.course
    inflation = (cuts.ratio.groupby(course[cuts.question]).median() / STEADY_MEDIAN).clip(1, MOST_INFLATION)
    least = chdtri(1, (1 - model.config.flags.confidence) / INDEPENDENT_DATES) * inflation.reindex(course).to_numpy()
    found = []
    while len(cuts := cuts[cuts.is_large & (cuts.ratio > least[cuts.question])]):
        found.append(cuts)
        periods = periods[periods.time >= periods.question.map(cuts.set_index("question").time)]
        cuts = _best_cuts(periods)
    return pd.concat(found or [cuts]).drop_duplicates("question", keep="last").sort_values("question")


def _is_alone(model: Model[Any], changed: Array, time: Array) -> Array:
    """For each changed question, whether few others of its concepts, or of its course that week, changed too.

    Where changes are widespread, the learners may be what differs, and they would lose much of their evidence.
    """
    concepts = model.vocabulary.question_concepts
    moved = concepts[changed].sum(axis=0)
    is_widespread = (moved > 1) & (moved > WIDESPREAD_SHARE * concepts.sum(axis=0))
    is_alone = concepts[changed] @ is_widespread == 0
    for own in pd.Series(time).groupby(model.vocabulary.questions.course[changed]).indices.values():
        in_order = np.sort(time[own])
        is_alone[own] &= (
            np.diff(np.searchsorted(in_order, [time[own] - WEEK, time[own] + WEEK]), axis=0)[0] < WIDESPREAD_COUNT
        )
    return np.asarray(is_alone)


def _on_current(changes: Array, function: Callable[[Block], Statistics], block: Block) -> Statistics:
    return function(without_outdated(changes, block))


def _periods(question: Array, time: Array) -> Array:
    """Each question and time as one complex number, so that they sort by question and then by time."""
    return np.column_stack([question, time]).astype(float).view(complex).ravel()


def _drawn_dates(share: Array, block: Block) -> Statistics:
    """The times of this share of each question's first tries, the same however the log is cut into blocks."""
    tries = FirstTries.of(block)

    def drawn(share: Array) -> list[Array]:
        is_drawn = (block.key[tries.track] < share[tries.question] * KEYS) & ~np.isnan(tries.time)
        return [_periods(tries.question[is_drawn], tries.time[is_drawn])]

    return {"dates": drawn(share), "dense": drawn(share * DENSER)}


def _after_breaks(dense: Array, zone: str) -> Array:
    """The start of the sitting that ends each of a question's longest breaks, as between two terms."""
    dense = np.sort(dense)
    dates = pd.DataFrame({"question": dense.real, "time": dense.imag})
    dates["wait"] = dates.groupby("question").time.diff()
    longest = dates[dates.wait > LEAST_BREAK].sort_values("wait", kind="stable").groupby("question").tail(BREAKS)
    time = longest.time.to_numpy()
    local = pd.to_datetime(time, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    since_midnight = (local - local.normalize()).total_seconds().to_numpy()
    return _periods(longest.question.to_numpy(), time - np.minimum(since_midnight, LONGEST_SITTING))


def _by_period(starts: Array, share: Array, block: Block) -> Statistics:
    tries = FirstTries.of(block)
    surprise, variance = tries.sums_nearby(REACH, share)
    odds, strength = logit(share)[tries.question], surprise / (variance + first_tries.PRIOR_PRECISION)
    terms = {
        "tries": np.ones(len(odds)),
        "right": tries.is_right,
        "expected": expit(odds + strength),
        "expected_backward": expit(odds - strength),
        "strength": strength,
        "variance": variance,
        "strength_right": strength * tries.is_right,
        "strength_squared": strength**2,
    }
    is_timed = ~np.isnan(tries.time)
    period = np.searchsorted(starts, _periods(tries.question[is_timed], tries.time[is_timed]), side="right") - 1
    return {name: np.bincount(period, term[is_timed], len(starts)) for name, term in terms.items()}


def _runs_backward(periods: pd.DataFrame) -> pd.Series:
    """Whether the strong do worse on each period's question, by a standard error, as under a wrong key."""
    sums = periods.drop(columns="time").groupby("question").transform("sum")
    share, mean = sums.right / sums.tries, sums.strength / sums.tries
    variance = share * (1 - share) * (sums.strength_squared - mean * sums.strength)
    return sums.strength_right - mean * sums.right < -np.sqrt(variance.clip(lower=1e-9))


def _tries_in_the_sitting(periods: pd.DataFrame) -> tuple[Array, Array]:
    """For each period's start, the tries of the periods that start within a sitting before it, and since."""
    question = periods.question.to_numpy()
    time = periods.time.mask(np.isinf(periods.time)).groupby(question).bfill().fillna(0).to_numpy()
    first, stop = (
        np.searchsorted(_periods(question, time), _periods(question, time + reach))
        for reach in (-LONGEST_SITTING, LONGEST_SITTING)
    )
    total = np.append(0, periods.tries.cumsum())
    return total[:-1] - total[first], total[stop] - total[:-1]


def _best_cuts(periods: pd.DataFrame) -> pd.DataFrame:
    """Each question's likeliest date of a change, with its likelihood-ratio statistic."""
    by_question = periods.groupby("question")[SUMS]
    before = by_question.cumsum() - periods[SUMS]
    since = by_question.transform("sum") - before
    is_cut = np.minimum(before.tries, since.tries) >= FEWEST_TRIES
    # A side that is only one end of a sitting does not count, even with a few who sat it early or late.
    just_before, just_since = _tries_in_the_sitting(periods)
    is_cut &= before.tries - just_before >= FEWEST_TRIES / 2
    is_cut &= (just_before == 0) | (since.tries - just_since >= FEWEST_TRIES / 2)
    tries, right, expected, held_back, variance = np.stack([before[is_cut], since[is_cut]]).transpose(2, 0, 1)

    # With no change, the two sides differ only by their learners' strength.
    # A short quiz shows little of each learner's, so what the prior holds back is restored for the side as a whole.
    odds = logit(expected / tries) + held_back / (variance + first_tries.PRIOR_PRECISION)
    for _ in range(NEWTON_STEPS):
        steady = expit(odds)
        odds += ((right - tries * steady).sum(axis=0) / (tries * steady * (1 - steady)).sum(axis=0)).clip(-1, 1)
    share, steady = right / tries, expit(odds)
    ratio = 2 * (xlogy(right, share / steady) + xlogy(tries - right, (1 - share) / (1 - steady))).sum(axis=0)
    # Near either end, chance alone makes more streaks.
    ratio += 2 * np.log(4 * tries.prod(axis=0) / tries.sum(axis=0) ** 2)

    sides = dict(zip(SIDES, [tries[0], share[0], tries[1], share[1]], strict=True))
    cuts = periods.loc[is_cut, ["question", "time"]].assign(**sides, ratio=ratio.round(6))
    # It must be large both as the teacher sees it and beyond what the learners' strength explains.
    seen, unexplained = share[1] - share[0], (share - steady)[1] - (share - steady)[0]
    is_large = np.minimum(np.abs(seen), unexplained * np.sign(seen)) >= LEAST_CHANGE
    return cuts.assign(is_large=is_large).loc[cuts.groupby("question").ratio.idxmax()]
