"""Standard errors from the joint information of a course's parameters, and which effects are identified.

EM's own curvature treats learners' states and every other parameter as known, so it understates errors.
Above all, when learners share one path, a resource's effect trades off against later difficulties.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pipeline.kalman.information import Ledger, blank_ledger
from pipeline.kalman.jit import Array
from pipeline.models.blocks import Block
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.models.vocabulary import Items

DIFFICULTY, EFFECT, NUISANCE = "difficulty", "effect", "nuisance"
# A course's matrix is dense, so its size is bounded. Past these, the parameters with the least evidence
# are left out, and questions of one stream that are met at about the same point share a column.
MOST_COLUMNS = {DIFFICULTY: 400, EFFECT: 700, NUISANCE: 500}
MOST_ENTRIES = 8_000_000
MOST_STREAMS = 300
FEWEST_USES = 20
# An event costs more the longer its track is. So a larger course is judged by a sample of its learners.
MOST_ANSWERS = 2_000_000
FAMILY_MEAN_VARIANCE = 1.0
# Identified: the log alone puts the effect's standard error below this…
LARGEST_IDENTIFIED_SE = 0.15
# …and not knowing the difficulties costs it no more than this factor in variance.
LARGEST_INFLATION = 20.0


class Uncertainty(NamedTuple):
    """Each parameter's variance, and whether the log identifies it."""

    variance: Array
    identified: Array


def terms(
    role: str, course: Array, uses: ArrayLike, prior_variance: ArrayLike, family: ArrayLike = -1, **more: ArrayLike
) -> pd.DataFrame:
    """Describe some parameters. Those of one `family` are drawn around a shared mean, which is unknown too.

    Effects and difficulties also give a `position`, and a `stream`: the skill or concept that they bear on most.
    """
    columns = {"course": course, "uses": uses, "prior_variance": prior_variance, "family": family, **more}
    arrays = np.broadcast_arrays(*map(np.asarray, columns.values()))
    return pd.DataFrame({name: array.ravel() for name, array in zip(columns, arrays, strict=True)}).assign(role=role)


def difficulty_terms(
    questions: Items, prior_variance: ArrayLike, own_variance: Array, family: ArrayLike, stream: Array
) -> pd.DataFrame:
    """The `terms` of the questions' difficulties. `own_variance` is what is left when everything else is known."""
    more = {"own_variance": own_variance, "position": questions.mean_position, "stream": stream}
    return terms(DIFFICULTY, questions.course, questions.column("graded"), prior_variance, family, **more)


def joint_uncertainty(
    parts: Sequence[pd.DataFrame], courses: int, inform: Callable[[Block, Ledger], None], total: SumOverBlocks
) -> list[Uncertainty]:
    """The uncertainty of each of the `parts`, from one pass over the blocks.

    `inform` adds a block to the ledger, numbering the parameters as `parts` stacks them.
    """
    table = pd.concat(parts, ignore_index=True)
    answers = np.bincount(table.course, table.uses * (table.role == DIFFICULTY), courses)
    share = np.minimum(MOST_ANSWERS / np.maximum(answers, 1), 1)
    table["column"] = _assign_columns(table.assign(uses=table.uses * share[table.course]))
    sizes = np.zeros(courses, dtype=np.int64)
    np.maximum.at(sizes, table.course, table.column + 1)
    sizes = np.maximum(sizes, 1)
    matrices = total(partial(_information, inform, table.column.to_numpy(), sizes, share))["matrices"]

    variance = np.array(table.own_variance.fillna(table.prior_variance))
    identified = np.zeros(len(table), dtype=bool)
    by_course = np.split(matrices, np.cumsum(sizes**2)[:-1])
    for course, rows in table[table.column >= 0].groupby("course"):
        information = by_course[course].reshape(sizes[course], -1) / share[rows.course.iloc[0]]
        variance[rows.index], identified[rows.index] = _solve(rows, information)
    edges = np.cumsum([len(part) for part in parts])[:-1]
    return list(map(Uncertainty, np.split(variance, edges), np.split(identified, edges)))


def _information(
    inform: Callable[[Block, Ledger], None], column: Array, sizes: Array, share: Array, block: Block
) -> Statistics:
    ledger = blank_ledger(column, sizes)
    if len((sample := block.sampled(share)).key):
        inform(sample, ledger)
    return {"matrices": ledger.matrices}


def _assign_columns(table: pd.DataFrame) -> pd.Series:
    is_difficulty = table.role == DIFFICULTY
    rows = table[(table.uses >= FEWEST_USES) | (is_difficulty & (table.uses > 0))]
    groups, limit = [rows.course, rows.role], rows.role.map(MOST_COLUMNS)
    count = rows.uses.groupby(groups).transform("size")
    entries = ((np.minimum(count, limit) / count).groupby(rows.course).sum() ** 2).sum()
    limit = np.ceil(limit * min(np.sqrt(MOST_ENTRIES / entries), 1))

    order = (rows.stream % MOST_STREAMS * (rows.position.max() + 1) + rows.position).where(is_difficulty, -rows.uses)
    rank = order.groupby(groups).rank(method="first") - 1
    rank = rank.mask(is_difficulty, rank * np.minimum(limit / count, 1) // 1)
    kept = rows.assign(rank=rank, stream=rows.stream.fillna(0) % MOST_STREAMS)[rank < limit]
    # Questions share only if the same resources came before them, or an effect would seem to be told from theirs.
    in_order = kept.sort_values("position", kind="stable")
    kept["side"] = (in_order.role == EFFECT).groupby([in_order.course, in_order.stream]).cumsum()
    column = kept.groupby(["course", "role", "rank", "stream", "side"]).ngroup()
    return (column - column.groupby(kept.course).transform("min")).reindex(table.index, fill_value=-1)


def _solve(rows: pd.DataFrame, information: Array) -> tuple[Array, Array]:
    columns = rows.assign(precision=1 / rows.prior_variance).groupby("column")
    precision, members = columns.precision.sum().to_numpy(), columns.size().to_numpy()
    role, family = columns.role.first().to_numpy(), columns.family.first().to_numpy()
    same_family = (role[:, None] == role) & (family[:, None] == family) & (family >= 0)
    family_precision = same_family @ precision + 1 / FAMILY_MEAN_VARIANCE
    prior = np.diag(precision) - same_family * np.outer(precision, precision) / family_precision
    variance = np.diag(np.linalg.inv(information + prior))

    # Priors can pin down what the log cannot, so identification is judged with vague ones in their place.
    vague = information + np.diag(np.where(role == NUISANCE, precision, np.where(role == EFFECT, 1.0, 1e-4)))
    alone, others = np.diag(np.linalg.inv(vague)), role != DIFFICULTY
    given_difficulties = np.zeros(len(role))
    given_difficulties[others] = np.diag(np.linalg.inv(vague[np.ix_(others, others)]))
    identified = (alone < LARGEST_IDENTIFIED_SE**2) & (alone < LARGEST_INFLATION * given_difficulties)

    column = rows.column.to_numpy()
    within_column = rows.own_variance.fillna(0).to_numpy() * (1 - 1 / members[column])
    return variance[column] + within_column, identified[column]
