"""Who owns a row of pattern weights, and the weights' M-step. `patterns` says what they mean."""

import numpy as np
import pandas as pd

from pipeline.kalman.jit import Array
from pipeline.models.protocol import padded
from pipeline.models.skills import patterns
from pipeline.models.skills.parameters import SkillsParameters
from pipeline.models.vocabulary import Items

# Only those with enough answers own a row, and only so many, so that statistics stay small in a huge course.
FEWEST_ANSWERS, MOST_OWNERS = 40, 2048
STARTING_SPREAD = 0.03**2
# Each kind's spread is held near this by one pseudo-observation, so a kind that the log lacks all but vanishes.
VANISHING_SPREAD = 0.02**2
LARGEST_SPREAD, LARGEST_STEP = 0.5**2, 0.25
SPREAD_ROUNDS = 4
# Kinds that say much the same would trade their spreads for ever, to no gain. A spread this near its best stays.
SPREAD_SLACK = 0.3
# A question's or a set of tags' label is its stable key modulo this.
LABELS = 1 << 20
TABLES = ("shared_patterns", "tag_patterns", "question_patterns")  # the parameters that hold each owner's rows


def blank() -> dict[str, Array]:
    """The fields of a model that has no patterns."""
    shared, tags, question = patterns.WIDTHS
    return {
        "shared_patterns": np.zeros((1, shared)),
        "tag_patterns": np.zeros((0, tags)),
        "question_patterns": np.zeros((0, question)),
        "tag_owners": np.zeros(0, np.int64),
        "question_owners": np.zeros(0, np.int64),
        "pattern_spreads": np.full(len(patterns.KINDS), STARTING_SPREAD),
    }


def with_owners(questions: Items, known: SkillsParameters) -> SkillsParameters:
    """The parameters, with rows for the sets of tags and questions that are now commonest. Each keeps what it had."""

    def rows(keys: Array, owners: Array, weights: Array) -> tuple[Array, Array]:
        answers = pd.Series(questions.column("graded")).groupby(keys).sum()
        chosen = answers[answers >= FEWEST_ANSWERS].nlargest(MOST_OWNERS).index.to_numpy(np.int64)
        or_zeros = padded(weights, np.zeros((len(weights) + 1, weights.shape[1])))
        return chosen, or_zeros[pd.Index(owners).get_indexer(chosen)]

    tag_owners, tag_patterns = rows(questions.tag_keys, known.tag_owners, known.tag_patterns)
    question_owners, question_patterns = rows(questions.keys, known.question_owners, known.question_patterns)
    return known._replace(
        tag_owners=tag_owners,
        tag_patterns=tag_patterns,
        question_owners=question_owners,
        question_patterns=question_patterns,
    )


def as_patterns(questions: Items, parameters: SkillsParameters) -> patterns.Patterns:
    """All the weights in one array; and for each question, where its rows start there, and its labels."""

    def starts(keys: Array, owners: Array, first: int, width: int) -> Array:
        row = pd.Index(owners).get_indexer(keys)
        return np.where(row < 0, 0, first + row * width)

    shared, tags, question = patterns.WIDTHS
    tag_starts = starts(questions.tag_keys, parameters.tag_owners, shared, tags)
    own_starts = starts(questions.keys, parameters.question_owners, shared + parameters.tag_patterns.size, question)
    owners = np.column_stack([tag_starts, own_starts, questions.tag_keys % LABELS, questions.keys % LABELS])
    return patterns.Patterns(np.concatenate([table.ravel() for table in _tables(parameters)]), owners.astype(np.int32))


def improved(old: SkillsParameters, sums: Array) -> dict[str, Array]:
    """One step on the weights, and on each kind's spread. `sums` holds each cell's gradient and curvature."""
    tables = [table.copy() for table in _tables(old)]
    parts = np.split(sums, np.cumsum([table.size for table in tables])[:-1])
    by_owner = [part.reshape(*table.shape, 2) for part, table in zip(parts, tables, strict=True)]
    views = [
        (kind, tables[kind.owner][:, cells], *np.moveaxis(by_owner[kind.owner][:, cells], -1, 0))
        for kind, cells in zip(patterns.KINDS, patterns.CELLS, strict=True)
    ]
    # Several kinds can explain one residual. They share it, as far as the data and not the prior set their weights.
    crowding = 1 + sum(
        (curvature**2 / (curvature + 1 / spread)).sum() / (curvature.sum() + 1)
        for (_, _, _, curvature), spread in zip(views, old.pattern_spreads, strict=True)
    )
    spreads = []
    for (kind, weights, gradient, curvature), spread in zip(views, old.pattern_spreads, strict=True):
        resistance = crowding * curvature + 1 / spread
        weights += np.clip((gradient - weights / spread) / resistance, -LARGEST_STEP, LARGEST_STEP)
        if not kind.is_slope:
            weights[:] = _centred(weights, curvature, resistance)
        spreads.append(_spread(kind, weights * (curvature + 1 / spread), curvature, spread))
    return dict(zip(TABLES, tables, strict=True)) | {"pattern_spreads": np.array(spreads)}


def _tables(parameters: SkillsParameters) -> list[Array]:
    return [getattr(parameters, name) for name in TABLES]


def _centred(weights: Array, curvature: Array, resistance: Array) -> Array:
    """The nearest offsets that average zero over each row's answers, which leaves the average to the filter."""
    give = curvature / resistance
    excess = (curvature * weights).sum(axis=1, keepdims=True)
    return np.asarray(weights - give * excess / ((curvature * give).sum(axis=1, keepdims=True) + 1e-12))


def _spread(kind: patterns.Kind, evidence: Array, curvature: Array, old: float) -> float:
    """Halfway, in logarithms, to where a few of MacKay's updates lead. Data alone give evidence / curvature."""
    spread = old
    for _ in range(SPREAD_ROUNDS):
        precision = curvature + 1 / spread
        best, determined = evidence / precision, curvature / precision
        if not kind.is_slope:
            best, say = _centred(best, curvature, precision), curvature * determined
            determined = determined * (1 - say / (say.sum(axis=1, keepdims=True) + 1e-12))
        spread = min(((best**2).sum() + VANISHING_SPREAD) / (determined.sum() + 1), LARGEST_SPREAD)
    return float(np.sqrt(spread * old)) if abs(np.log(spread / old)) > SPREAD_SLACK else old
