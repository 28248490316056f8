"""A fitted model's results as rows with names in them, the same in process and on an executor."""

import numpy as np
import pandas as pd

from pipeline.core.events import TRACK
from pipeline.kalman.jit import Array
from pipeline.models.blocks import ANSWER, Block, in_order, pack
from pipeline.models.fitted import Fitted
from pipeline.models.fitting.changes import without_outdated
from pipeline.models.mastery.evidence import Evidence
from pipeline.models.protocol import Knowledge
from pipeline.models.vocabulary import Items, stable_keys


def trace_rows(fitted: Fitted, events: pd.DataFrame) -> dict[str, pd.DataFrame]:
    events = in_order(events)
    tables = knowledge_rows(fitted, events, pack(events, fitted.model.vocabulary))
    return {name: rows.astype(dict.fromkeys(rows.select_dtypes("category"), object)) for name, rows in tables.items()}


def state_rows(fitted: Fitted, tracks: pd.DataFrame) -> pd.DataFrame:
    """Rows for `learner_state`, from rows of `filter_states` that each have a `time` to be carried forward to."""
    nothing = {"kind": "", "item_id": "", "skills": "", "event_id": "", "correct": np.nan, "duration": np.nan}
    moments = tracks[[*TRACK, "position", "time", "state", "evidence"]].assign(**nothing, session_id=range(len(tracks)))
    return trace_rows(fitted, moments)["learner_state"]


def stored(events: pd.DataFrame, block: Block, column: str) -> list[Array | None]:
    """What each track resumes from, which its first row holds."""
    states = events[column].to_numpy()[block.offsets[:-1]] if column in events else [None] * len(block.course)
    return [state if isinstance(state, np.ndarray) else None for state in states]


def knowledge_rows(fitted: Fitted, events: pd.DataFrame, block: Block) -> dict[str, pd.DataFrame]:
    """Rows for `predictions`, `learner_state`, `trajectories` and `filter_states`, from the events that `block` packs.

    They are whole tracks, or their newest part with a `stored` state. Trajectories are smoothed over the
    events given. A `fresh` answer came after the fit, and no update has learnt from its question.
    """
    model, start = fitted.model, stored(events, block, "state")
    last, lengths = block.offsets[1:] - 1, np.diff(block.offsets)
    ends_session = (events.session_id != events.session_id.shift(-1)).to_numpy(bool, na_value=True)
    firsts = events.reindex(columns=["session_id", "last_session"]).take(block.offsets[:-1])
    continuing = (firsts.session_id == firsts.last_session).to_numpy(bool, na_value=False)
    trace = model.trace(
        without_outdated(fitted.changes, block), fitted.parameters, start, np.flatnonzero(ends_session), continuing
    )

    in_fit = np.repeat(pd.Series(fitted.events, fitted.learners).reindex(block.key, fill_value=0).to_numpy(), lengths)
    model_id = pd.Categorical([fitted.fit_id]).repeat(len(events))
    events = events.assign(model_id=model_id, new_learner=in_fit == 0, fresh=events.position > in_fit)
    concepts = np.array(model.concepts(fitted.parameters), dtype=object)
    measured = model.measured(fitted.parameters)
    evidence = Evidence.gathered(stored(events, block, "evidence"), block, measured, stable_keys(concepts))

    def named(knowledge: Knowledge, column: str, **more: object) -> pd.DataFrame:
        names = [*TRACK, column, "position", "time", "model_id"]
        rows = {name: events[name].array.take(knowledge.event) for name in names}
        figures = {name: getattr(knowledge, name) for name in ("mean", "sd", "p_correct", "expected_score")}
        return pd.DataFrame(
            rows | {"concept": pd.Categorical(concepts)[knowledge.concept]} | figures | more, copy=False
        )

    is_answer = block.kind == ANSWER
    answers = events.loc[
        is_answer, ["event_id", *TRACK, "item_id", "position", "time", "correct", "new_learner", "fresh", "model_id"]
    ]
    question, (_, graded, _) = block.item[is_answer], fitted.tallies.T
    return {
        "predictions": answers.assign(
            p_correct=trace.p_correct[is_answer],
            new_item=graded[question] == 0,
            fresh=answers.fresh & ~fitted.is_updated[question],
        ).reset_index(drop=True),
        "learner_state": named(
            trace.latest,
            "new_learner",
            expected_low=trace.latest.expected_low,
            expected_high=trace.latest.expected_high,
            **evidence.beside(trace.latest, block.track_of(trace.latest.event)),
        ),
        "trajectories": named(trace.smoothed, "session_id"),
        "filter_states": events[[*TRACK, "position", "model_id", "session_id"]]
        .take(last)
        .rename(columns={"session_id": "last_session"})
        .assign(state=list(trace.end_states), evidence=evidence.records(len(last))),
    }


def item_rows(fitted: Fitted, counts: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Rows for `skill_rates`, and for `questions` and `resources` of `counts`, which the model must be `covering`."""
    model, key = fitted.model, ["course_id", "item_id"]

    def rows(kind: str, items: Items, described: pd.DataFrame, evidence: Array) -> pd.DataFrame:
        totals = counts[counts.kind == kind].groupby(key, as_index=False)[["uses", "graded", "right"]].sum()
        named = items.frame[[*key, "skills"]].join(described).assign(new_item=evidence == 0, model_id=fitted.fit_id)
        named["skills"] = named.skills.where(named.skills != "", None)
        return named.drop_duplicates(key, keep="last").merge(totals, on=key, how="inner")

    questions, resources = model.vocabulary.questions, model.vocabulary.resources
    return {
        "questions": rows(
            "answer", questions, model.describe_questions(fitted.parameters), fitted.tallies[:, 1]
        ).rename(columns={"uses": "answers", "graded": "graded_answers", "right": "correct_answers"}),
        "resources": rows(
            "resource", resources, model.describe_resources(fitted.parameters), resources.column("uses")
        ).drop(columns=["graded", "right"]),
        "skill_rates": model.describe_skills(fitted.parameters).assign(model_id=fitted.fit_id),
    }
