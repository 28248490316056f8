"""Does what is published about a skill predict the learner's next visit? docs/evaluation.md has the method.

A track is cut before a visit. What `learner_state` would hold at the cut is set against the visit's first
answer on each skill that the learner had practised. The baseline is a regression on counts of right and wrong.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pipeline.config import Config
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block, in_order, pack, ranges
from pipeline.models.fitted import Fitted
from pipeline.models.fitting.changes import without_outdated
from pipeline.models.protocol import Statistics, SumOverBlocks
from pipeline.models.vocabulary import Vocabulary

# The most visits that are scored for one track, so that a few long logs do not outweigh the rest.
MOST_CUTS = 12
# Without times there are no sessions to cut between, so a visit may begin after every so many events.
UNTIMED_STEP = 10
COUNTS = ["right", "wrong", "all_right", "all_wrong"]
MOST_NEWTON_STEPS, STEP_TOLERANCE = 20, 1e-3
# Keeps the weights finite on a log that is all right or all wrong.
RIDGE = 0.01
LEAST_CHANCE = 1e-4


class Visits(NamedTuple):
    """Visit i is a block's events from start[i] up to stop[i]. They are in the order of their starts."""

    track: Array
    start: Array
    stop: Array


def choose_visits(block: Block, config: Config, *, split_lone_sessions: bool = False) -> Visits:
    """Up to `MOST_CUTS` of each track's visits. The choice does not depend on what else is in the block."""
    track = np.repeat(np.arange(len(block.key)), np.diff(block.offsets))
    place = np.arange(len(track)) - block.offsets[track]
    after_break = (place > 0) & (np.diff(block.time, prepend=np.nan) > 60 * config.sessions.idle_minutes)
    by_count = np.isnan(block.time)
    if split_lone_sessions:
        by_count |= np.bincount(track, after_break)[track] == 0
    start = np.flatnonzero(after_break | by_count & (place > 0) & (place % UNTIMED_STEP == 0))
    stop = np.where(by_count[start], start + config.sessions.untimed_events, np.append(start[1:], len(track)))
    stop = np.minimum(stop, block.offsets[track[start] + 1])

    draw = pd.util.hash_array(block.key[track[start]] + place[start] + (config.fit.seed % 2**31 << 32))
    is_chosen = pd.Series(draw).groupby(track[start]).rank(method="first").to_numpy() <= MOST_CUTS
    return Visits(track[start][is_chosen], start[is_chosen], stop[is_chosen])


def first_answers(block: Block, visits: Visits, links: pd.DataFrame) -> pd.DataFrame:
    """Each visit's first graded answer on each skill that was practised before it, with the `COUNTS` at the cut.

    `links` has a row for each `question` and `skill` of it. Its other columns are carried along.
    """
    event = np.flatnonzero((block.kind == ANSWER) & (block.sign != 0))
    track = block.track_of(event)
    rows = pd.DataFrame({"event": event, "track": track, "question": block.item[event]})
    rows = rows.assign(correct=(block.sign[event] > 0).astype(int)).merge(links, on="question")
    rows = rows.sort_values("event", kind="stable", ignore_index=True)
    on_skill = rows.groupby(["track", "skill"])
    rows["right"] = on_skill.correct.cumsum() - rows.correct
    rows["wrong"] = on_skill.cumcount() - rows.right
    previous = on_skill.event.shift().to_numpy()

    first, stop = np.searchsorted(rows.event, [visits.start, visits.stop])
    visit, row = np.repeat(np.arange(len(first)), stop - first), ranges(first, stop)
    is_return = previous[row] < visits.start[visit]
    rows = rows.take(row[is_return]).assign(visit=visit[is_return]).reset_index(drop=True)
    for name, sign in [("all_right", 1), ("all_wrong", -1)]:
        so_far = np.append(0, np.cumsum((block.kind == ANSWER) & (block.sign == sign)))
        rows[name] = so_far[visits.start[rows.visit]] - so_far[block.offsets[rows.track]]
    return rows


def published(fitted: Fitted, block: Block, visits: Visits, answers: pd.DataFrame, figure: str) -> pd.DataFrame:
    """For each of the `first_answers`: the figure at the cut for its `concept`, and the mean over all concepts.

    Each track resumes from its cut before, so this filters an event once, however many cuts follow it.
    """
    model = fitted.model
    code, names = pd.factorize(np.array(model.concepts(fitted.parameters), dtype=object))
    wanted = answers.visit.to_numpy() * len(names) + pd.Index(names).get_indexer(answers.concept)
    own, overall = np.full(len(answers), np.nan), np.full(len(visits.start), np.nan)
    turn = pd.Series(visits.track).groupby(visits.track).cumcount().to_numpy()
    resume_at = np.where(turn == 0, block.offsets[visits.track], np.roll(visits.start, 1))
    states: dict[int, Array] = {}
    for number in np.unique(turn):
        now = np.flatnonzero(turn == number)
        tracks = visits.track[now]
        part = without_outdated(fitted.changes, block.excerpt(tracks, resume_at[now], visits.start[now]))
        trace = model.trace(part, fitted.parameters, [states.get(track) for track in tracks], np.empty(0, int))
        states = dict(zip(tracks, trace.end_states, strict=True))

        of_track = part.track_of(trace.latest.event)
        values = getattr(trace.latest, figure)
        overall[now] = np.bincount(of_track, values, len(now)) / np.maximum(np.bincount(of_track, None, len(now)), 1)
        found = pd.Index(now[of_track] * len(names) + code[trace.latest.concept]).get_indexer(wanted)
        own[found >= 0] = values[found[found >= 0]]
    return pd.DataFrame({"own": own, "overall": overall[answers.visit]})


def tag_links(vocabulary: Vocabulary) -> pd.DataFrame:
    """Each question's tags, with each tag's `share` right in the fit. The untagged questions are one skill."""
    questions = vocabulary.questions
    rows = questions.frame[["course_id", "graded", "right"]].assign(tag=questions.concepts).explode("tag")
    rows = rows.rename_axis("question").reset_index()
    skills = rows.groupby(["course_id", "tag"])
    share = (skills.right.transform("sum") + 1) / (skills.graded.transform("sum") + 2)
    return rows[["question", "tag"]].assign(skill=skills.ngroup(), share=share)


@dataclass(frozen=True)
class CountsBaseline:
    """A logistic regression on a skill's share right, and the learner's rights and wrongs on it and overall."""

    weights: Array

    @classmethod
    def fit(cls, vocabulary: Vocabulary, total: SumOverBlocks, config: Config) -> "CountsBaseline":
        """Fit the regression by Newton's method, with one pass over the blocks a step."""
        links, weights = tag_links(vocabulary), np.zeros(2 + len(COUNTS))
        for _ in range(MOST_NEWTON_STEPS):
            sums = total(partial(cls(weights)._derivatives, links, config))
            curvature = sums["curvature"] + RIDGE * np.eye(len(weights))
            step = np.linalg.solve(curvature, sums["gradient"] - RIDGE * weights)
            weights = weights + step
            if np.abs(step).max() < STEP_TOLERANCE:
                break
        return cls(weights)

    def chances(self, answers: pd.DataFrame) -> Array:
        return np.asarray(expit(_terms(answers) @ self.weights))

    def _derivatives(self, links: pd.DataFrame, config: Config, block: Block) -> Statistics:
        answers = first_answers(block, choose_visits(block, config), links)
        terms, chance = _terms(answers), self.chances(answers)
        return {
            "gradient": terms.T @ (answers.correct.to_numpy() - chance),
            "curvature": terms.T * (chance * (1 - chance)) @ terms,
        }


def predicted_visits(
    fitted: Fitted, counts: CountsBaseline, config: Config, events: pd.DataFrame, figure: str = "expected_score"
) -> pd.DataFrame:
    """The rows of `events` that are scored, once for each `skill`, with the model's `p_correct` and the `baseline`.

    `events` are whole tracks, which `fitted` must be covering.
    """
    events = in_order(events)
    block = pack(events, fitted.model.vocabulary)
    visits = choose_visits(block, config)
    answers = first_answers(block, visits, _with_concepts(fitted, tag_links(fitted.model.vocabulary)))
    figures = published(fitted, block, visits, answers, figure)
    chances = {"p_correct": figures.own.fillna(figures.overall).to_numpy(), "baseline": counts.chances(answers)}
    rows = events.take(answers.event).reset_index(drop=True).assign(skill=answers.tag)
    return rows.assign(**{name: values.clip(LEAST_CHANCE, 1 - LEAST_CHANCE) for name, values in chances.items()})


def _with_concepts(fitted: Fitted, links: pd.DataFrame) -> pd.DataFrame:
    """`links`, with the `concept` to read for each tag: its own, or else the one that the question measures most."""
    described = fitted.model.describe_questions(fitted.parameters)
    names = fitted.model.concepts(fitted.parameters)
    strongest = [
        concepts[np.argmax(loadings)] if len(concepts) else names[0]
        for concepts, loadings in zip(described.concepts, described.loadings, strict=True)
    ]
    return links.assign(concept=links.tag.where(links.tag.isin(names), np.array(strongest, object)[links.question]))


def _terms(answers: pd.DataFrame) -> Array:
    share, counts = answers.share.to_numpy(float), answers[COUNTS].to_numpy(float)
    return np.column_stack([np.ones(len(answers)), logit(share), np.log1p(counts)])
