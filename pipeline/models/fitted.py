"""A fitted model, and its file: NumPy arrays and one JSON description in a zip, with no pickles."""

import hashlib
import io
import json
import re
import zipfile
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.kalman.jit import Array
from pipeline.models import model_class
from pipeline.models.fitting.changes import COLUMNS, NO_CHANGES
from pipeline.models.mastery.quizzes import QuizPlan
from pipeline.models.protocol import Model, padded
from pipeline.models.vocabulary import Vocabulary

FORMAT_VERSION = 3
TALLIES = ["uses", "graded", "right"]
# The sections that say how a log is read. A catalog's path stays out, as it may hold a credential.
READING, ONLY_FOR_FILES = ("input", "clean", "sessions", "limits"), {"input": {"catalog", "format"}}


def fit_id(model_id: str) -> str:
    """The id that a model had before any update. Rows carry this one, since an update leaves most of them alone."""
    return re.sub(r"(-[0-9a-f]{12})-[0-9a-f]{12}$", r"\1", model_id)


@dataclass(frozen=True)
class Fitted:
    model: Model[Any]
    parameters: Any
    learners: Array  # the sorted keys of the tracks that it was fitted on
    events: Array  # how many events each of them had
    history: list[float]  # the mean log-likelihood of an answer, at the start of each iteration
    converged: bool
    id: str = ""
    log_digest: str = ""  # of the events that it was fitted on
    # Since an update, each question's `TALLIES` when it was last estimated. The vocabulary keeps those of the fit.
    updated_tallies: Array = field(default_factory=lambda: np.empty((0, len(TALLIES)), np.int64))
    changes: Array = field(default_factory=NO_CHANGES.copy)  # of the questions that changed on some date

    def __post_init__(self) -> None:
        if not self.id:
            object.__setattr__(self, "id", f"{self.model.name}-{self._digest()}")

    @property
    def fit_id(self) -> str:
        return fit_id(self.id)

    @property
    def tallies(self) -> Array:
        """(questions, `TALLIES`): the answers that each question's estimate rests on."""
        return padded(self.updated_tallies, self.model.vocabulary.questions.frame[TALLIES].to_numpy(np.int64))

    @property
    def is_updated(self) -> Array:
        """For each question, whether it has learnt from answers that came after the fit."""
        return np.asarray((self.tallies != self.model.vocabulary.questions.frame[TALLIES].to_numpy()).any(axis=1))

    @property
    def changed_questions(self) -> pd.DataFrame:
        """The `changes`, with each question's course and id."""
        rows = pd.DataFrame(self.changes, columns=COLUMNS).astype({"question": int})
        return rows.join(self.model.vocabulary.questions.frame[["course_id", "item_id"]], on="question")

    def updated(self, parameters: Any, tallies: Array) -> "Fitted":
        new = replace(self, parameters=parameters, updated_tallies=tallies)
        return replace(new, id=f"{self.fit_id}-{new._digest()}")

    def over(self, vocabulary: Vocabulary) -> "Fitted":
        """The same model over a longer vocabulary, whose further items get the prior."""
        model = type(self.model)(self.model.config, vocabulary, self.model.plan)
        return replace(self, model=model, parameters=model.grown(self.parameters))

    def covering(self, counts: pd.DataFrame) -> "Fitted":
        """The same model, able to trace a log with these items."""
        return self.over(self.model.vocabulary.for_tracing(counts))

    def to_bytes(self) -> bytes:
        sections = {"fit", *READING, *self.model.sections}
        description = {
            "format_version": FORMAT_VERSION,
            "id": self.id,
            "model": self.model.name,
            "config": self.model.config.model_dump(mode="json", include=sections, exclude=ONLY_FOR_FILES),
            "history": self.history,
            "converged": self.converged,
            "log_digest": self.log_digest,
            "courses": self.model.vocabulary.courses,
            "skills": self.model.vocabulary.skills,
            "items": json.loads(self._items_json),
        }
        text = np.frombuffer(json.dumps(description).encode(), dtype=np.uint8)
        file = io.BytesIO()
        plan = {f"plan.{name}": array for name, array in self.model.plan._asdict().items()}
        seen: dict[str, Any] = {
            "learners": self.learners,
            "events": self.events,
            "updated_tallies": self.updated_tallies,
            "changes": self.changes,
        }
        np.savez_compressed(file, description=text, **seen, **plan, **self.parameters._asdict())
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes, source: str) -> "Fitted":
        try:
            arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
            description = json.loads(arrays.pop("description").tobytes())
            version = description["format_version"]
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{source} is not a learntrace model, or is damaged. Fit again.") from error
        if version > FORMAT_VERSION:
            raise InputError(
                f"{source} has model format {version}, and this learntrace reads up to {FORMAT_VERSION}. "
                "Upgrade learntrace."
            )
        skills = [(course, name) for course, name in description["skills"]]
        vocabulary = Vocabulary(description["courses"], skills, pd.DataFrame(description["items"]))
        plan = QuizPlan(**{name: arrays.pop(f"plan.{name}") for name in QuizPlan._fields if f"plan.{name}" in arrays})
        model = model_class(description["model"])(Config.model_validate(description["config"]), vocabulary, plan)
        seen = {
            name: arrays.pop(name) for name in ("learners", "events", "updated_tallies", "changes") if name in arrays
        }
        parameters = model.parameter_type(**model.upgraded(arrays, version))
        record = {name: description[name] for name in ("history", "converged", "id")}
        return cls(model, parameters, **seen, **record, log_digest=description.get("log_digest", ""))

    def _digest(self) -> str:
        # Rounded, so that the order in which partitions were summed does not rename a model.
        arrays = (*self.parameters, *self.model.plan, self.updated_tallies, self.changes)
        values = np.concatenate([np.ravel(array) for array in arrays]).round(5) + 0.0
        return hashlib.sha256(values.tobytes() + self.learners.tobytes() + self._items_json.encode()).hexdigest()[:12]

    @cached_property
    def _items_json(self) -> str:
        return json.dumps(self.model.vocabulary.items.to_dict("list"))
