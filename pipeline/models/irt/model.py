"""IRT behind the model protocol. Ability lives on `kalman.grid`, so a static fit is marginal maximum likelihood."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import logit

from pipeline.errors import InputError
from pipeline.kalman import grid
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, PROBE, Block
from pipeline.models.irt import items
from pipeline.models.irt.anchors import (
    COMMON_SLOPE,
    NO_BANK,
    PLAIN,
    UNIT,
    Bank,
    around_anchors,
    around_learners,
    on_grid,
    published,
    read_anchors,
)
from pipeline.models.irt.items import GUESSING, INTERCEPT, SLOPE
from pipeline.models.irt.precision import FARTHEST, FIT_COLUMNS, Precision, standard_errors
from pipeline.models.mastery.quizzes import ENDS, around
from pipeline.models.protocol import (
    DrawnAnswers,
    Knowledge,
    Model,
    Quantity,
    Statistics,
    SumOverBlocks,
    Trace,
    padded,
    sum_by,
)
from pipeline.models.vocabulary import OVERALL

PRACTICE, BREAK = range(2)
# The chances of a step up and down the grid, for PRACTICE and for a BREAK.
STARTING_MOVES = np.array([[0.05, 0.05], [0.1, 0.1]])
LARGEST_MOVE = 0.45
SHOWN_ABILITIES = np.arange(-6, 7) / 2

DAY, SHORTEST_BREAK = 86_400.0, 1_800.0
STEPS_A_LOG_DAY = 4
# A fit without priors divides `fit.tolerance` by this.
NO_PRIORS_TIGHTENING = 1_000


class IrtParameters(NamedTuple):
    items: Array  # (Q, 3) a, d and c, as published
    anchored: Array  # (Q,)
    # On the grid's scale:
    usual_intercept: Array  # (C,) the mean that d is drawn around
    prior: Array  # (C, 2) the mean and sd of a learner's first ability
    moves: Array  # (C, 2, 2) the chances of a step up and down: after an answer, and for each step of a break
    # A file of format 1 lacks these, and `grown` fills them in:
    scale: Array = np.empty((0, 3))  # (C, 3) as in `anchors`
    errors: Array = np.empty((0, 3))  # (Q, 3) the standard errors of a, b and c; NaN for what was not fitted
    fit: Array = np.empty((0, len(FIT_COLUMNS)))  # (Q, 4)
    # All of the anchors, for questions that the fitted log lacks:
    bank_keys: Array = NO_BANK.keys
    bank_items: Array = NO_BANK.items


class IrtModel(Model[IrtParameters]):
    name = "irt"
    has_common_scale = True
    sections: ClassVar = ("irt",)
    parameter_type = IrtParameters
    rows_of: ClassVar = {
        "question": ("items", "errors", "fit"),
        "course": ("usual_intercept", "prior", "moves", "scale"),
    }
    accelerated: ClassVar = {"items": "real", "moves": "variance"}

    @property
    def tolerance(self) -> float:
        """Tighter without priors: the likelihood is then so flat that a slope's second decimal needs it."""
        return self.config.fit.tolerance / (1 if self.config.irt.priors else NO_PRIORS_TIGHTENING)

    @property
    def estimated_questions(self) -> Array:
        return np.asarray(np.isnan(self._anchors().of(self.vocabulary.questions)[:, SLOPE]))

    def initial(self, rng: np.random.Generator) -> IrtParameters:
        bank = self._anchors()
        return self.holding(bank.of(self.vocabulary.questions))._replace(bank_keys=bank.keys, bank_items=bank.items)

    def holding(self, anchors: Array) -> IrtParameters:
        """Where a fit starts, with these items fixed. The rows of the others are NaN."""
        questions, courses = self.vocabulary.questions, len(self.vocabulary.courses)
        anchored = ~np.isnan(anchors[:, SLOPE])
        scale, prior = around_anchors(anchors, questions.course, courses), np.tile([0.0, 1.0], (courses, 1))
        if ability := self.config.irt.ability:
            given = np.full(courses, ability.mean), np.full(courses, ability.sd)
            has_anchors = self._has_anchors(anchored)
            around, fixed = around_learners(*given, scale[:, COMMON_SLOPE])
            scale[has_anchors], prior[has_anchors] = around[has_anchors], fixed[has_anchors]
        start = self._centre(np.zeros(courses), scale)
        start[:, INTERCEPT] = logit((questions.column("right") + 1) / (questions.column("graded") + 2))
        start = np.where(anchored[:, None], anchors, published(start, scale[questions.course]))
        return self.grown(IrtParameters(start, anchored, np.empty(0), prior, np.empty((0, 2, 2)), scale))

    def grown(self, parameters: IrtParameters) -> IrtParameters:
        courses, questions = len(self.vocabulary.courses), self.vocabulary.questions
        usual_intercept = padded(parameters.usual_intercept, np.zeros(courses))
        scale = padded(parameters.scale, np.tile(PLAIN, (courses, 1)))
        bank = Bank(parameters.bank_keys, parameters.bank_items)
        given = bank.of(questions)
        usual = published(self._centre(usual_intercept, scale), scale[questions.course])
        # A course that was fitted with no anchor is not on the bank's scale.
        is_on_scale = self._has_anchors(padded(parameters.anchored, np.zeros(len(questions), dtype=bool)))
        is_given = ~np.isnan(given[:, SLOPE]) & is_on_scale[questions.course]
        moves = STARTING_MOVES if self.config.irt.temporal else np.zeros_like(STARTING_MOVES)
        return IrtParameters(
            padded(parameters.items, np.where(is_given[:, None], given, usual)),
            padded(parameters.anchored, is_given),
            usual_intercept,
            padded(parameters.prior, np.tile([0.0, 1.0], (courses, 1))),
            padded(parameters.moves, np.tile(moves, (courses, 1, 1))),
            scale,
            padded(parameters.errors, np.full((len(questions), 3), np.nan)),
            padded(parameters.fit, np.full((len(questions), len(FIT_COLUMNS)), np.nan)),
            *bank,
        )

    def warm_start(self, parameters: IrtParameters) -> IrtParameters | None:
        """The earlier parameters, or None if the settings or anchors differ: other anchors may mean another scale."""
        settings, bank = self.config.irt, self._anchors()
        grown = self.grown(parameters)._replace(bank_keys=bank.keys, bank_items=bank.items)
        anchors = bank.of(self.vocabulary.questions)
        is_free, common = ~grown.anchored, grown.scale[self.vocabulary.questions.course, COMMON_SLOPE]
        has_slopes = not np.allclose(grown.items[is_free, SLOPE], common[is_free])
        count = 3 if grown.items[is_free, GUESSING].any() else 2 if has_slopes else 1
        is_same = (count, parameters.moves.any()) == (settings.parameters, settings.temporal)
        is_same &= np.array_equal(np.where(is_free[:, None], np.nan, grown.items), anchors, equal_nan=True)
        return grown if is_same and not settings.ability else None

    def e_step(self, block: Block, parameters: IrtParameters) -> Statistics:
        passed = self._smoothed(parameters, block, np.empty(0, int))
        return {
            "log_likelihood": passed.log_likelihood,
            "answers": passed.answers,
            "moves": passed.moves.reshape(-1, 2, 3),
            "first": sum_by(block.course, passed.first, len(parameters.prior)),
        }

    def m_step(self, statistics: Statistics, parameters: IrtParameters) -> IrtParameters:
        settings, questions, courses = self.config.irt, self.vocabulary.questions, len(parameters.prior)
        anchored, scale = parameters.anchored, parameters.scale
        centre = self._centre(parameters.usual_intercept, scale)
        new = items.improved(settings, self._on_grid(parameters), statistics["answers"], centre)
        new[anchored] = self._on_grid(parameters)[anchored]
        is_used = questions.column("graded") > 0
        count = np.bincount(questions.course, is_used, courses)
        usual_intercept = np.bincount(questions.course, new[:, INTERCEPT] * is_used, courses) / (count + 1)

        # Ability is standard normal unless something else sets the scale: anchors, or the 1PL's slope.
        first = statistics["first"] + grid.normal(np.zeros(1), np.ones(1))
        mean, variance = grid.moments(first / first.sum(axis=1, keepdims=True))
        has_anchors, is_fitted = self._has_anchors(anchored), self._is_prior_fitted(anchored)
        sd = np.sqrt(np.where(has_anchors, variance, variance + mean**2))
        prior = np.where(is_fitted, np.column_stack([mean, np.maximum(sd, 2 * grid.SPACING)]), parameters.prior)
        steps = statistics["moves"]
        moves = (steps[..., : grid.ANY] + STARTING_MOVES) / (steps[..., grid.ANY :] + 1) * settings.temporal
        new = np.where(anchored[:, None], parameters.items, published(new, scale[questions.course]))

        # The grid follows the learners, wherever the anchors put them.
        origin, unit, slope = scale.T
        around, on_new_grid = around_learners(origin + unit * prior[:, 0], unit * prior[:, 1], slope)
        follows = is_fitted[:, :1]
        scale, prior = np.where(follows, around, scale), np.where(follows, on_new_grid, prior)
        return parameters._replace(items=new, usual_intercept=usual_intercept, prior=prior, moves=moves, scale=scale)

    def finished(self, parameters: IrtParameters, total: SumOverBlocks) -> IrtParameters:
        questions, anchored, curves = self.vocabulary.questions, parameters.anchored, self._on_grid(parameters)
        is_prior_fitted, smooth = self._is_prior_fitted(anchored), partial(self._smoothed, parameters)
        precision = Precision(
            self.config.irt, curves, anchored, questions.course, parameters.prior, is_prior_fitted, smooth
        )
        sums, scale = total(precision.sums), parameters.scale[questions.course]
        errors = standard_errors(curves, precision.covariances(sums), scale[:, UNIT])
        return parameters._replace(
            items=np.where(anchored[:, None], parameters.items, published(curves, scale)),
            moves=np.minimum(parameters.moves, LARGEST_MOVE),
            errors=np.where((errors > 0) & (questions.column("graded") > 0)[:, None], errors, np.nan),
            fit=precision.fit(sums),
        )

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
        typical = self._typical(parameters)
        quizzes, correction = self._quizzes(parameters), self.correction(parameters)

        def knowledge(events: Array, beliefs: Array, filtered: Array) -> Knowledge:
            mean, variance = grid.moments(beliefs)
            sd = np.sqrt(np.maximum(variance, grid.SPACING**2 / 12))
            chance = (beliefs * typical[course[events]]).sum(axis=1)
            curves = quizzes[course[events], np.isfinite(block.time[events]).astype(int)]
            scores = (filtered * curves).sum(axis=1), *(grid.at_quantile(curves, filtered, end) for end in ENDS)
            score, low, high = (correction.applied(one, course[events]) for one in scores)
            origin, unit, _ = parameters.scale[course[events]].T
            bounds = around(score, low, high)
            return Knowledge(events, course[events], origin + unit * mean, unit * sd, chance, score, *bounds)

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
        parameters, course = self.grown(parameters), self.vocabulary.questions.course
        (a, d, c), (origin, unit, _) = parameters.items.T, parameters.scale[course].T
        is_plain = (np.abs(origin) < 2) & (np.abs(np.log2(unit)) < 1.5)
        abilities = np.where(is_plain[:, None], SHOWN_ABILITIES, origin[:, None] + np.outer(unit, SHOWN_ABILITIES))
        return pd.DataFrame(
            {
                "difficulty": np.clip(-d / a, origin - FARTHEST * unit, origin + FARTHEST * unit),
                "concepts": [[OVERALL]] * len(a),
                "loadings": a[:, None].tolist(),
                "discrimination": a,
                "intercept": d,
                "guessing": c,
                "anchored": parameters.anchored,
                "abilities": list(abilities),
                "information": list(items.information(parameters.items, abilities)),
                **dict(zip(["discrimination_se", "difficulty_se", "guessing_se"], parameters.errors.T, strict=True)),
                **dict(zip(FIT_COLUMNS, parameters.fit.T, strict=True)),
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

    def simulate(self, block: Block, rng: np.random.Generator) -> tuple[IrtParameters, DrawnAnswers]:
        """Draw parameters and answers. Ability walks freely here, off the grid."""
        start, count = self.holding(np.full((len(self.vocabulary.questions), 3), np.nan)), self.config.irt.parameters
        n, lengths = len(start.items), np.diff(block.offsets)
        a, c = rng.lognormal(0.3, 0.3, n) ** (count > 1), rng.uniform(0.05, 0.35, n) * (count > 2)
        moves = np.tile([[0.12, 0.08], [0.2, 0.25]], (len(start.prior), 1, 1)) * self.config.irt.temporal
        truth = start._replace(items=np.column_stack([a, -a * rng.normal(0, 1, n), c]), moves=moves)

        def walked(move: int, steps: Array) -> Array:
            up, down = moves[0, move]
            return grid.SPACING * rng.normal(steps * (up - down), np.sqrt(steps * (up + down - (up - down) ** 2)))

        is_answer = block.kind == ANSWER
        practice, change = walked(PRACTICE, is_answer), walked(BREAK, break_steps(block, np.nan))
        change[block.offsets[:-1]] = rng.normal(size=len(lengths))
        after = pd.Series(change + practice).groupby(np.repeat(np.arange(len(lengths)), lengths)).cumsum().to_numpy()
        a, d, c = truth.items[block.item[is_answer]].T
        is_right = (rng.logistic(a * (after - practice)[is_answer] + d) > 0) | (rng.random(len(c)) < c)
        sign, events = np.zeros_like(block.sign), np.arange(len(after))
        sign[is_answer] = np.where(is_right, 1, -1)
        return truth, DrawnAnswers(sign, events, np.repeat(block.course, lengths), after)

    def _typical(self, parameters: IrtParameters) -> Array:
        """(courses, points): the chance on the usual item."""
        usual = self._centre(parameters.usual_intercept, parameters.scale, np.arange(len(parameters.prior)))
        return items.chances(usual, grid.POINTS)

    def _quizzes(self, parameters: IrtParameters) -> Array:
        """(courses, 2, points): the expected score at each ability, with no break and after the usual one."""
        curves, shares = items.chances(self._on_grid(parameters), grid.POINTS), self.quiz_shares(parameters)
        now = np.where(shares.sum(axis=0)[:, None] > 0, shares.T @ curves, self._typical(parameters))
        later = [
            np.linalg.matrix_power(grid.transition(*moves[BREAK]), steps) @ curve
            for moves, steps, curve in zip(parameters.moves, steps_of(self.usual_break), now, strict=True)
        ]
        return np.stack([now, np.array(later)], axis=1)

    def _centre(self, usual_intercept: Array, scale: Array, course: Array | None = None) -> Array:
        """The usual item on the grid, for each question or each of these courses."""
        course = self.vocabulary.questions.course if course is None else course
        centre = np.tile(items.usual(self.config.irt), (len(course), 1))
        centre[:, INTERCEPT] = usual_intercept[course]
        if self.config.irt.parameters == 1:
            centre[:, SLOPE] = scale[course, COMMON_SLOPE] * scale[course, UNIT]
        return centre

    def _on_grid(self, parameters: IrtParameters) -> Array:
        """The items, within the bounds that extrapolation can take them out of."""
        given = on_grid(parameters.items, parameters.scale[self.vocabulary.questions.course])
        return np.where(parameters.anchored[:, None], given, np.clip(given, items.LOWEST, items.HIGHEST))

    def _anchors(self) -> Bank:
        questions, path = self.vocabulary.questions, self.config.irt.anchors
        if self.config.irt.ability and not path:
            raise InputError("irt.ability is on the scale of the anchors. Give irt.anchors too, or leave it out.")
        return read_anchors(path, self.config.input.encoding, questions) if path else NO_BANK

    def _has_anchors(self, anchored: Array) -> Array:
        questions = self.vocabulary.questions
        is_used = anchored & (questions.column("graded") > 0)
        return np.bincount(questions.course, is_used, len(self.vocabulary.courses)) > 0

    def _is_prior_fitted(self, anchored: Array) -> Array:
        """(courses, 2): whether the mean and the sd of ability are fitted."""
        has_anchors, settings = self._has_anchors(anchored), self.config.irt
        return np.where(has_anchors[:, None], not settings.ability, [False, settings.parameters == 1])

    def _smoothed(self, parameters: IrtParameters, block: Block, marked: Array) -> grid.Passed:
        return self._pass(block, parameters, [None] * len(block.course), marked)[0]

    def _pass(
        self, block: Block, parameters: IrtParameters, start: Sequence[Array | None], marked: Array
    ) -> tuple[grid.Passed, Array]:
        """Filter and smooth a block on the grid. Also returns each event's step, which follows those of its break."""
        beliefs, times = grid.normal(*parameters.prior.T)[block.course], np.full(len(start), np.nan)
        for track, state in enumerate(start):
            if state is not None:
                times[track], beliefs[track] = state[0], state[1:]
        counts = 1 + break_steps(block, times) * self.config.irt.temporal
        own, first_move = np.cumsum(counts) - 1, 2 * np.repeat(block.course, np.diff(block.offsets))
        row, is_right, slot = np.full((3, counts.sum()), -1)
        move = np.repeat(first_move + BREAK, counts)
        move[own] = np.where(block.kind == ANSWER, first_move + PRACTICE, -1)
        row[own] = np.where((block.kind == ANSWER) | (block.kind == PROBE), block.item, -1)
        is_right[own] = np.where(block.sign == 0, -1, block.sign > 0)
        slot[own[marked]] = np.arange(len(marked))
        steps = grid.Steps(np.append(0, own + 1)[block.offsets], row, is_right, move, slot)
        moves = np.minimum(parameters.moves, LARGEST_MOVE).reshape(-1, 2)
        return grid.smooth(steps, items.chances(self._on_grid(parameters), grid.POINTS), moves, beliefs), own


def break_steps(block: Block, last_times: Array | float) -> Array:
    """For each event: steps in proportion to log(1 + days) since the one before."""
    previous = np.roll(block.time, 1)
    previous[block.offsets[:-1]] = last_times
    return steps_of(np.nan_to_num(block.time - previous))


def steps_of(gap: Array) -> Array:
    return np.asarray(np.ceil(STEPS_A_LOG_DAY * np.log1p(gap * (gap >= SHORTEST_BREAK) / DAY)), dtype=np.int64)
