"""Bayesian knowledge tracing (Corbett and Anderson, 1994), a baseline.

Each skill is known or not. An answer is right with probability 1 − slip if it is known, and guess if not;
then it may be learned or forgotten. A question with several tags is an answer to each, and is predicted by
their mean. A course's untagged questions share one skill. Resources and times are not used.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from pipeline.core.progress import log
from pipeline.kalman.jit import Array, kernel
from pipeline.models.bkt.limits import FORGET, GUESS, LEARN, PRIOR, RATES, SLIP, limits_of
from pipeline.models.blocks import ANSWER, PROBE, Block
from pipeline.models.mastery.quizzes import ENDS, Correction, around
from pipeline.models.protocol import DrawnAnswers, Knowledge, Model, Quantity, Statistics, Trace, padded, sum_by
from pipeline.models.vocabulary import OVERALL, stable_keys

# Where each of the `RATES` starts.
START = np.array([0.5, 0.1, 0.02, 0.25, 0.1])
# Each rate is drawn toward its start by this many observations, so that none reaches 0 or 1.
PSEUDO_COUNT = 1.0
LEAST_SD = 1e-6


class BktParameters(NamedTuple):
    skills: Array  # (S, 5)
    courses: Array  # (C, 5) for untagged questions


class SkillSequences(NamedTuple):
    """A block's answers, regrouped into one sequence for each track and skill."""

    offsets: Array
    track: Array
    skill: Array
    # For each answer of each sequence:
    event: Array
    sign: Array
    is_probe: Array


@kernel
def forward_backward(
    offsets: Array, sign: Array, is_probe: Array, rates: Array, start: Array
) -> tuple[Array, Array, Array]:
    """Run the forward-backward algorithm on each sequence. `rates` and `start` are by sequence.

    Returns, for each answer, the chance of a right one, and P(known) after it from the past and from the
    whole sequence; and for each sequence, each rate's expected successes and trials, and the log-likelihood.
    """
    answers, counts = np.empty((len(sign), 3)), np.zeros((len(start), 5, 2))
    updated, log_likelihood = np.empty(len(sign)), np.zeros(len(start))
    for n in range(len(start)):
        learn, forget, guess, slip = rates[n, LEARN], rates[n, FORGET], rates[n, GUESS], rates[n, SLIP]
        known = start[n]
        for t in range(offsets[n], offsets[n + 1]):
            right = answers[t, 0] = known * (1 - slip) + (1 - known) * guess
            if sign[t] != 0:
                chance = right if sign[t] > 0 else 1 - right
                log_likelihood[n] += np.log(chance)
                known *= (1 - slip if sign[t] > 0 else slip) / chance
            updated[t] = known
            if not is_probe[t]:
                known = min(max(known * (1 - forget) + (1 - known) * learn, 1e-12), 1 - 1e-12)
            answers[t, 1] = known
        for t in range(offsets[n + 1] - 1, offsets[n] - 1, -1):
            answers[t, 2] = known
            learned = (1 - updated[t]) * learn * known / answers[t, 1]
            forgot = updated[t] * forget * (1 - known) / (1 - answers[t, 1])
            known = min(max(known - learned + forgot, 0.0), 1.0)
            if t < offsets[n + 1] - 1:
                counts[n, LEARN, 0] += learned
                counts[n, LEARN, 1] += 1 - known
                counts[n, FORGET, 0] += forgot
                counts[n, FORGET, 1] += known
            counts[n, GUESS, 0] += (1 - known) * (sign[t] > 0)
            counts[n, GUESS, 1] += (1 - known) * (sign[t] != 0)
            counts[n, SLIP, 0] += known * (sign[t] < 0)
            counts[n, SLIP, 1] += known * (sign[t] != 0)
        counts[n, PRIOR, 0], counts[n, PRIOR, 1] = known, 1.0
    return answers, counts, log_likelihood


class BktModel(Model[BktParameters]):
    name = "bkt"
    sections: ClassVar = ("bkt",)
    parameter_type = BktParameters
    rows_of: ClassVar = {"skill": ("skills",), "course": ("courses",)}

    @property
    def estimated_questions(self) -> Array:
        return np.zeros(len(self.vocabulary.questions), dtype=bool)

    def initial(self, rng: np.random.Generator) -> BktParameters:
        return self.warm_start(BktParameters(np.empty((0, 5)), np.empty((0, 5))))

    def warm_start(self, parameters: BktParameters) -> BktParameters:
        if unknown := set(self.config.bkt.skill_rates) - set(self.concepts(parameters)):
            log.warning("bkt.skill_rates names skills that this log lacks: %s", ", ".join(sorted(unknown)))
        return self._limited(np.concatenate(self.grown(parameters)))

    def grown(self, parameters: BktParameters) -> BktParameters:
        start = self._limited(np.tile(self._start, (len(self._keys), 1)))
        return BktParameters(*map(padded, parameters, start))

    def e_step(self, block: Block, parameters: BktParameters) -> Statistics:
        sequences, rates = self._sequences(block), np.concatenate(parameters)
        own = rates[sequences.skill]
        _, counts, log_likelihood = forward_backward(
            sequences.offsets, sequences.sign, sequences.is_probe, own, own[:, PRIOR].copy()
        )
        return {"counts": sum_by(sequences.skill, counts, len(rates)), "log_likelihood": log_likelihood.sum()}

    def m_step(self, statistics: Statistics, parameters: BktParameters) -> BktParameters:
        successes, trials = statistics["counts"].transpose(2, 0, 1)
        rates = (successes + PSEUDO_COUNT * self._start) / (trials + PSEUDO_COUNT) * (self._start > 0)
        return self._limited(rates)

    def trace(
        self,
        block: Block,
        parameters: BktParameters,
        start: Sequence[Array | None],
        marked: Array,
        continuing: Array | None = None,
    ) -> Trace:
        sequences, rates = self._sequences(block), np.concatenate(parameters)
        # P(known) by track and skill. Each series below overrides those before it.
        tracks, fitted = sparse.csr_array(self._published)[block.course].nonzero()
        pairs = np.concatenate([np.empty(0), *(state for state in start if state is not None)]).reshape(-1, 2)
        resumed = np.repeat(np.arange(len(start)), [0 if state is None else len(state) // 2 for state in start])
        stored = _known(resumed, pd.Index(self._keys).get_indexer(pairs[:, 0].astype(np.int64)), pairs[:, 1])
        met = _known(sequences.track, sequences.skill, rates[sequences.skill, PRIOR])
        begins = np.array(stored.reindex(met.index).fillna(met))

        answers, *_ = forward_backward(
            sequences.offsets, sequences.sign, sequences.is_probe, rates[sequences.skill], begins
        )
        met[:] = answers[sequences.offsets[1:] - 1, 1]
        end = _overridden(stored, met)
        latest = _overridden(_known(tracks, fitted, rates[fitted, PRIOR]), end)

        tags = np.bincount(sequences.event, minlength=len(block.kind))
        p_correct = np.bincount(sequences.event, answers[:, 0], len(block.kind)) / np.where(tags > 0, tags, np.nan)
        track, skill = (np.repeat(values, np.diff(sequences.offsets)) for values in (sequences.track, sequences.skill))
        mark = np.append(marked, len(block.kind))[np.searchsorted(marked, sequences.event)]
        is_marked = mark < block.offsets[track + 1]
        filtered, smoothed = (_overridden(_known(mark, skill, answers[:, column])[is_marked]) for column in (1, 2))

        end_track, end_skill = _levels(end)
        end_rows = np.column_stack([self._keys[end_skill], end]).ravel()
        latest_track, latest_skill = _levels(latest)
        correction = self.correction(parameters)
        return Trace(
            p_correct,
            _knowledge(
                block.offsets[latest_track + 1] - 1,
                latest_skill,
                latest.to_numpy(),
                rates,
                correction,
                latest.to_numpy(),
            ),
            _knowledge(*_levels(smoothed), smoothed.to_numpy(), rates, correction, filtered.to_numpy()),
            np.split(end_rows, 2 * np.searchsorted(end_track, np.arange(1, len(start)))),
        )

    def describe_questions(self, parameters: BktParameters) -> pd.DataFrame:
        """BKT has no question parameters, so each question shows its skills' first try, on the probit scale."""
        rates, concepts = np.concatenate(parameters), self.vocabulary.questions.concepts
        first_try = self._tags @ _chance(rates[:, PRIOR], rates) / self._tags.sum(axis=1)
        loadings = [[1 / len(names)] * len(names) for names in concepts]
        return pd.DataFrame(
            {"difficulty": -ndtri(first_try), "difficulty_se": np.nan, "concepts": concepts, "loadings": loadings}
        )

    def describe_skills(self, parameters: BktParameters) -> pd.DataFrame:
        rows = pd.DataFrame(self._names, columns=["course_id", "concept"])
        rows[RATES] = np.concatenate(parameters)
        rows["answers"] = (self._tags.T @ self.vocabulary.questions.column("graded")).astype(int)
        return rows[self._tags.sum(axis=0) > 0].reset_index(drop=True)

    def simulate(self, block: Block, rng: np.random.Generator) -> tuple[BktParameters, DrawnAnswers]:
        rates = self._start * rng.uniform(0.5, 1.5, (len(self._keys), 5))
        sequences, sign = self._sequences(block), np.zeros_like(block.sign)
        lengths, own = np.diff(sequences.offsets), rates[sequences.skill]
        known, after = rng.random(len(own)) < own[:, PRIOR], np.empty(len(sequences.event))
        for position in range(lengths.max()):
            active = np.flatnonzero(lengths > position)
            answers, (right, change) = sequences.offsets[active] + position, rng.random((2, len(active)))
            sign[sequences.event[answers]] = np.where(right < _chance(known[active], own[active]), 1, -1)
            known[active] ^= change < np.where(known[active], own[active, FORGET], own[active, LEARN])
            after[answers] = known[active]
        truth = BktParameters(*np.split(rates, [len(self.vocabulary.skills)]))
        return truth, DrawnAnswers(sign, sequences.event, np.repeat(sequences.skill, lengths), after)

    def quantities(self, parameters: BktParameters) -> dict[str, Quantity]:
        rates = np.concatenate(parameters)[self._tags.sum(axis=0) > 0]
        return dict(zip(RATES, map(Quantity, rates.T), strict=True))

    @property
    def _start(self) -> Array:
        start = START.copy()
        if not self.config.bkt.forgetting:
            start[FORGET] = 0
        return start

    @property
    def _tags(self) -> sparse.csr_array:
        return self.vocabulary.question_concepts

    @cached_property
    def _names(self) -> list[tuple[str, str]]:
        return self.vocabulary.skills + [(course, OVERALL) for course in self.vocabulary.courses]

    @cached_property
    def _keys(self) -> Array:
        return stable_keys(*zip(*self._names, strict=True))

    def _limited(self, rates: Array) -> BktParameters:
        limits = limits_of(self.config.bkt, [name for _, name in self._names])
        return BktParameters(*np.split(limits.applied(rates), [len(self.vocabulary.skills)]))

    @cached_property
    def _published(self) -> sparse.coo_array:
        """For each course, the skills that every learner gets a row for."""
        vocabulary, courses = self.vocabulary, np.arange(len(self.vocabulary.courses))
        shown = np.flatnonzero(np.append(vocabulary.skill_is_fitted, vocabulary.course_has_overall))
        course = np.append(vocabulary.skill_course, courses)[shown]
        return sparse.coo_array((np.ones(len(shown)), (course, shown)), (len(courses), len(self._keys)))

    def _sequences(self, block: Block) -> SkillSequences:
        answers = np.flatnonzero((block.kind == ANSWER) | (block.kind == PROBE))
        answer, skill = self._tags[block.item[answers]].nonzero()
        event = answers[answer]
        track = np.searchsorted(block.offsets, event, side="right") - 1
        key = track * len(self._keys) + skill
        order = np.argsort(key, kind="stable")
        first = np.flatnonzero(np.diff(key[order], prepend=-1))
        offsets, event, first = np.append(first, len(key)), event[order], order[first]
        return SkillSequences(offsets, track[first], skill[first], event, block.sign[event], block.kind[event] == PROBE)


def _chance(known: Array, rates: Array) -> Array:
    return np.asarray(known * (1 - rates[:, SLIP]) + (1 - known) * rates[:, GUESS])


def _knowledge(
    event: Array, skill: Array, known: Array, rates: Array, correction: Correction, filtered: Array
) -> Knowledge:
    """Rows of knowledge from P(known).

    A skill's questions are all alike and time plays no part, so its quiz is any one of them.
    """
    sd = np.maximum(np.sqrt(known * (1 - known)), LEAST_SD)
    # The skill is known or it is not, so each end of the interval is the score of one of the two.
    beliefs = filtered, *(1.0 * (filtered > 1 - end) for end in ENDS)
    score, low, high = (correction.applied(_chance(belief, rates[skill]), skill) for belief in beliefs)
    return Knowledge(event, skill, known, sd, _chance(known, rates[skill]), score, *around(score, low, high))


def _known(place: Array, skill: Array, values: Array) -> pd.Series:
    return pd.Series(values, pd.MultiIndex.from_arrays([place.astype(np.int64), skill.astype(np.int64)]))


def _overridden(*sources: pd.Series) -> pd.Series:
    return pd.concat(sources).groupby(level=[0, 1]).last()


def _levels(known: pd.Series) -> tuple[Array, Array]:
    return known.index.get_level_values(0).to_numpy(), known.index.get_level_values(1).to_numpy()
