"""What a refit keeps of the fit that it starts from."""

from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.kalman.jit import Array
from pipeline.models.fitted import Fitted
from pipeline.models.fitting.changes import QUESTION
from pipeline.models.mastery.quizzes import QuizPlan
from pipeline.models.protocol import Model, padded
from pipeline.models.vocabulary import COUNTS, Vocabulary


def is_unchanged(previous: Fitted, model: Model[Any], start: Any, log_digest: str, changes: Array) -> bool:
    """Whether a fit from `start` would take up the very problem that `previous` was fitted to."""
    if start is None or previous.log_digest != log_digest or not np.array_equal(previous.changes, changes):
        return False
    before = previous.model
    return (
        all(getattr(before.config, section) == getattr(model.config, section) for section in model.sections)
        and before.vocabulary.items.to_dict("list") == model.vocabulary.items.to_dict("list")
        and all(np.array_equal(*pair, equal_nan=True) for pair in zip(previous.parameters, start, strict=True))
    )


def with_absent_items(fitted: Fitted, previous: Fitted) -> Fitted:
    """`fitted`, with what `previous` knew of the items, skills and courses that its own log lacked."""
    model, now, before = fitted.model, fitted.model.vocabulary, previous.model.vocabulary
    is_absent = (now.items.uses == 0).to_numpy()[: len(before.items)]
    if not is_absent.any() or model.warm_start(previous.parameters) is None:
        return fitted
    absent = {
        "question": now.questions.column("uses") == 0,
        "resource": now.resources.column("uses") == 0,
        "skill": ~now.skill_is_fitted,
        "course": now.course_uses == 0,
    }
    kept = {
        name: _restored(getattr(fitted.parameters, name), getattr(previous.parameters, name), absent[owner])
        for owner, names in model.rows_of.items()
        for name in names
    }
    items = now.items.copy()
    items.loc[np.flatnonzero(is_absent), COUNTS] = before.items.loc[is_absent, COUNTS]
    plan = _merged_plan(model, previous.model, absent)
    whole = type(model)(model.config, Vocabulary(now.courses, now.skills, items), plan)
    tallies = _restored(fitted.tallies, previous.tallies, absent["question"])
    changes = np.vstack(
        [fitted.changes, previous.changes[absent["question"][previous.changes[:, QUESTION].astype(int)]]]
    )
    parameters = fitted.parameters._replace(**kept)
    return replace(fitted, model=whole, parameters=parameters, updated_tallies=tallies, changes=changes, id="")


def _restored(new: Array, old: Array, is_absent: Array) -> Array:
    restored = new.copy()
    restored[is_absent] = padded(old, new)[is_absent]
    return restored


def _merged_plan(model: Model[Any], before: Model[Any], absent: dict[str, Array]) -> QuizPlan:
    return model.plan._replace(
        usual_break=_restored(model.usual_break, before.usual_break, absent["course"]),
        to_come=_restored(model.questions_to_come, before.questions_to_come, absent["course"]),
        question_weight=_restored(model.question_weight, before.question_weight, absent["question"]),
    )
