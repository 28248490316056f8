"""IRT behind the model protocol. Ability lives on `kalman.grid`, so a static fit is marginal maximum likelihood."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import logit

from pipeline.kalman import grid
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, PROBE, Block
from pipeline.models.irt import items
from pipeline.models.irt.anchors import read_anchors
from pipeline.models.irt.items import GUESSING, INTERCEPT, SLOPE
from pipeline.models.protocol import (
    Knowledge,
    Model,
    Quantity,
    Sample,
    Statistics,
    SumOverBlocks,
    Trace,
    padded,
    sum_by,
)
from pipeline.models.vocabulary import OVERALL

DAY, SHORTEST_BREAK = 86_400.0, 1_800.0
PRACTICE, BREAK = range(2)
STEPS_A_LOG_DAY = 4
STARTING_MOVES = np.array([[0.05, 0.05], [0.1, 0.1]])
LARGEST_MOVE = 0.45
SHOWN_ABILITIES = np.arange(-6, 7) / 2


class IrtParameters(NamedTuple):
    items: Array  # (Q, 3) a, d and c
    anchored: Array  # (Q,)
    usual_intercept: Array  # (C,) the mean that d is drawn around
    prior: Array  # (C, 2) the mean and sd of a learner's first ability
    moves: Array  # (C, 2, 2) the chances of a step up and down: after an answer, and for each step of a break


class Irt(Model[IrtParameters]):
    name = "irt"
    sections: ClassVar = ("irt",)
    parameter_type = IrtParameters
    rows_of: ClassVar = {"question": ("items",), "course": ("usual_intercept", "prior", "moves")}
    accelerated: ClassVar = {"items": "real", "moves": "variance"}

    @property
    def tolerance(self) -> float:
        """Without priors the likelihood is so flat that the second decimal of a slope needs a closer one."""
        return self.config.fit.tolerance / (1 if self.config.irt.priors else 1_000)

    def initial(self, rng: np.random.Generator) -> IrtParameters:
        questions = self.vocabulary.questions
        start = np.tile(items.usual(self.config.irt), (len(questions), 1))
        start[:, INTERCEPT] = logit((questions.column("right") + 1) / (questions.column("graded") + 2))
        blank = IrtParameters(start, np.empty(0, bool), np.empty(0), np.empty((0, 2)), np.empty((0, 2, 2)))
        return self._anchored(self.grown(blank))

    def grown(self, parameters: IrtParameters) -> IrtParameters:
        courses, questions = len(self.vocabulary.courses), len(self.vocabulary.questions)
        usual_intercept = padded(parameters.usual_intercept, np.zeros(courses))
        return IrtParameters(
            padded(parameters.items, self._centre(usual_intercept)),
            padded(parameters.anchored, np.zeros(questions, dtype=bool)),
            usual_intercept,
            padded(parameters.prior, np.tile([0.0, 1.0], (courses, 1))),
            padded(parameters.moves, np.tile(STARTING_MOVES * self.config.irt.temporal, (courses, 1, 1))),
        )

    def warm_start(self, parameters: IrtParameters) -> IrtParameters | None:
        free = parameters.items[~parameters.anchored]
        count = 3 if free[:, GUESSING].any() else 2 if (free[:, SLOPE] != 1).any() else 1
        settings = self.config.irt
        had = count, parameters.moves.any(), parameters.anchored.any()
        is_same = had == (settings.parameters, settings.temporal, bool(settings.anchors))
        return self._anchored(self.grown(parameters)) if is_same else None

    def e_step(self, block: Block, parameters: IrtParameters) -> Statistics:
        passed, _ = self._pass(block, parameters, [None] * len(block.course), np.empty(0, int))
        return {
            "log_likelihood": passed.log_likelihood,
            "answers": passed.answers,
            "moves": passed.moves.reshape(-1, 2, 3),
            "first": sum_by(block.course, passed.first, len(parameters.prior)),
        }

    def m_step(self, statistics: Statistics, parameters: IrtParameters) -> IrtParameters:
        settings, questions, courses = self.config.irt, self.vocabulary.questions, len(parameters.prior)
        old, anchored = _bounded(parameters).items, parameters.anchored
        new = items.improved(settings, old, statistics["answers"], self._centre(parameters.usual_intercept))
        new[anchored] = parameters.items[anchored]
        is_used = questions.column("graded") > 0
        count = np.bincount(questions.course, is_used, courses)
        usual_intercept = np.bincount(questions.course, new[:, INTERCEPT] * is_used, courses) / (count + 1)

        # Ability is standard normal unless something else sets the scale: anchors, or the 1PL's slope.
        first = statistics["first"] + grid.normal(np.zeros(1), np.ones(1))
        mean, variance = grid.moments(first / first.sum(axis=1, keepdims=True))
        has_anchors = np.bincount(questions.course, anchored & is_used, courses) > 0
        sd = np.where(has_anchors, variance, variance + mean**2 if settings.parameters == 1 else 1) ** 0.5
        steps = statistics["moves"]
        moves = (steps[..., : grid.ANY] + STARTING_MOVES) / (steps[..., grid.ANY :] + 1) * settings.temporal
        prior = np.column_stack([mean * has_anchors, np.maximum(sd, 2 * grid.SPACING)])
        return IrtParameters(new, anchored, usual_intercept, prior, moves)

    def finished(self, parameters: IrtParameters, total: SumOverBlocks) -> IrtParameters:
        return _bounded(parameters)

    def trace(
        self,
        block: Block,
        parameters: IrtParameters,
        start: Sequence[Array | None],
        marked: Array,
        continuing: Array | None = None,
    ) -> Trace:
        passed, own_step = self._pass(block, parameters, start, marked)
        last, course = block.offsets[1:] - 1, np.repeat(block.course, np.diff(block.offsets))
        typical = items.chances(self._centre(parameters.usual_intercept, np.arange(len(parameters.prior))), grid.POINTS)
        quizzes, correction = self._quizzes(parameters), self.correction(parameters)

        def knowledge(events: Array, beliefs: Array, filtered: Array) -> Knowledge:
            mean, variance = grid.moments(beliefs)
            sd = np.sqrt(np.maximum(variance, grid.SPACING**2 / 12))
            chance = (beliefs * typical[course[events]]).sum(axis=1)
            score = (filtered * quizzes[course[events], np.isfinite(block.time[events]).astype(int)]).sum(axis=1)
            return Knowledge(events, course[events], mean, sd, chance, correction.applied(score, course[events]))

        return Trace(
            passed.predicted[own_step],
            knowledge(last, passed.last, passed.last),
            knowledge(marked, passed.kept, passed.kept_filtered),
            list(np.column_stack([block.time[last], passed.last])),
        )

    def concepts(self, parameters: IrtParameters) -> list[str]:
        return [OVERALL] * len(self.vocabulary.courses)

    def concept_courses(self, parameters: IrtParameters) -> Array:
        return np.arange(len(self.vocabulary.courses))

    def measured(self, parameters: IrtParameters) -> sparse.csr_array:
        return sparse.eye_array(len(self.vocabulary.courses), format="csr")[self.vocabulary.questions.course]

    def describe_questions(self, parameters: IrtParameters) -> pd.DataFrame:
        a, d, c = parameters.items.T
        return pd.DataFrame(
            {
                "difficulty": np.clip(-d / a, -50, 50),
                "difficulty_se": np.nan,
                "concepts": [[OVERALL]] * len(a),
                "loadings": a[:, None].tolist(),
                "discrimination": a,
                "intercept": d,
                "guessing": c,
                "anchored": parameters.anchored,
                "information": list(items.information(parameters.items, SHOWN_ABILITIES)),
            }
        )

    def quantities(self, parameters: IrtParameters) -> dict[str, Quantity]:
        (a, d, c), count = parameters.items.T, self.config.irt.parameters
        found = [
            ("difficulty", Quantity(-d / a, "scale and shift")),
            ("discrimination", Quantity(a, "scale")),
            ("guessing", Quantity(c)),
        ]
        return dict(found[:count])

    def simulate(self, block: Block, rng: np.random.Generator) -> tuple[IrtParameters, Sample]:
        """Ability walks freely here, off the grid."""
        start, count = self.initial(rng), self.config.irt.parameters
        n, lengths = len(start.items), np.diff(block.offsets)
        a, c = rng.lognormal(0.3, 0.3, n) ** (count > 1), rng.uniform(0.05, 0.35, n) * (count > 2)
        moves = np.tile([[0.12, 0.08], [0.2, 0.25]], (len(start.prior), 1, 1)) * self.config.irt.temporal
        truth = start._replace(items=np.column_stack([a, -a * rng.normal(0, 1, n), c]), moves=moves)

        def walked(move: int, steps: Array) -> Array:
            up, down = moves[0, move]
            return grid.SPACING * rng.normal(steps * (up - down), np.sqrt(steps * (up + down - (up - down) ** 2)))

        is_answer = block.kind == ANSWER
        practice, change = walked(PRACTICE, is_answer), walked(BREAK, _break_steps(block, np.nan))
        change[block.offsets[:-1]] = rng.normal(size=len(lengths))
        after = pd.Series(change + practice).groupby(np.repeat(np.arange(len(lengths)), lengths)).cumsum().to_numpy()
        a, d, c = truth.items[block.item[is_answer]].T
        is_right = (rng.logistic(a * (after - practice)[is_answer] + d) > 0) | (rng.random(len(c)) < c)
        sign, events = np.zeros_like(block.sign), np.arange(len(after))
        sign[is_answer] = np.where(is_right, 1, -1)
        return truth, Sample(sign, events, np.repeat(block.course, lengths), after)

    def _quizzes(self, parameters: IrtParameters) -> Array:
        """(courses, 2, points): the expected score at each ability, with no break and after the usual one."""
        bounded, shares = _bounded(parameters), self.quiz_shares(parameters)
        typical = items.chances(self._centre(parameters.usual_intercept, np.arange(shares.shape[1])), grid.POINTS)
        now = np.where(shares.sum(axis=0)[:, None] > 0, shares.T @ items.chances(bounded.items, grid.POINTS), typical)
        later = [
            np.linalg.matrix_power(grid.transition(*moves[BREAK]), steps) @ curve
            for moves, steps, curve in zip(bounded.moves, _steps_of(self.usual_break), now, strict=True)
        ]
        return np.stack([now, np.array(later)], axis=1)

    def _centre(self, usual_intercept: Array, course: Array | None = None) -> Array:
        course = self.vocabulary.questions.course if course is None else course
        return np.asarray(items.usual(self.config.irt) + np.outer(usual_intercept[course], np.eye(3)[INTERCEPT]))

    def _anchored(self, parameters: IrtParameters) -> IrtParameters:
        if not self.config.irt.anchors:
            return parameters
        given = read_anchors(self.config.irt.anchors, self.config.input.encoding, self.vocabulary.questions)
        is_given = ~np.isnan(given)
        return parameters._replace(items=np.where(is_given, given, parameters.items), anchored=is_given[:, 0])

    def _pass(
        self, block: Block, parameters: IrtParameters, start: Sequence[Array | None], marked: Array
    ) -> tuple[grid.Passed, Array]:
        """Also returns each event's own step, which comes after those of the break before it."""
        beliefs, times = grid.normal(*parameters.prior.T)[block.course], np.full(len(start), np.nan)
        for track, state in enumerate(start):
            if state is not None:
                times[track], beliefs[track] = state[0], state[1:]
        counts = 1 + _break_steps(block, times) * self.config.irt.temporal
        own, first_move = np.cumsum(counts) - 1, 2 * np.repeat(block.course, np.diff(block.offsets))
        row, is_right, slot = np.full((3, counts.sum()), -1)
        move = np.repeat(first_move + BREAK, counts)
        move[own] = np.where(block.kind == ANSWER, first_move + PRACTICE, -1)
        row[own] = np.where((block.kind == ANSWER) | (block.kind == PROBE), block.item, -1)
        is_right[own] = np.where(block.sign == 0, -1, block.sign > 0)
        slot[own[marked]] = np.arange(len(marked))
        steps = grid.Steps(np.append(0, own + 1)[block.offsets], row, is_right, move, slot)
        bounded = _bounded(parameters)
        return grid.smooth(steps, items.chances(bounded.items, grid.POINTS), bounded.moves.reshape(-1, 2), beliefs), own


def _bounded(parameters: IrtParameters) -> IrtParameters:
    """Extrapolation can leave a parameter out of its bounds."""
    given, clipped = parameters.items, np.clip(parameters.items, items.LOWEST, items.HIGHEST)
    moves = np.minimum(parameters.moves, LARGEST_MOVE)
    return parameters._replace(items=np.where(parameters.anchored[:, None], given, clipped), moves=moves)


def _break_steps(block: Block, last_times: Array | float) -> Array:
    """For each event: steps in proportion to log(1 + days) since the one before."""
    previous = np.roll(block.time, 1)
    previous[block.offsets[:-1]] = last_times
    return _steps_of(np.nan_to_num(block.time - previous))


def _steps_of(gap: Array) -> Array:
    return np.asarray(np.ceil(STEPS_A_LOG_DAY * np.log1p(gap * (gap >= SHORTEST_BREAK) / DAY)), dtype=np.int64)
