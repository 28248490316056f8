"""A fitted model, and its file: NumPy arrays and one JSON description in a zip, with no pickles."""

import hashlib
import io
import json
import zipfile
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.kalman.jit import Array
from pipeline.models import model_class
from pipeline.models.protocol import Model
from pipeline.models.quizzes import NO_PLAN, QuizPlan
from pipeline.models.vocabulary import Vocabulary

FORMAT_VERSION = 2
# The sections that say how a log is read. A catalog's path stays out, as it may hold a credential.
READING, ONLY_FOR_FILES = ("input", "clean", "sessions", "limits"), {"input": {"catalog", "format"}}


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

    def __post_init__(self) -> None:
        if not self.id:
            # Rounded, so that the order in which partitions were summed does not rename a model.
            values = np.concatenate([np.ravel(array) for array in (*self.parameters, *self.model.plan)]).round(5) + 0.0
            digest = hashlib.sha256(values.tobytes() + self.learners.tobytes() + self._items_json.encode())
            object.__setattr__(self, "id", f"{self.model.name}-{digest.hexdigest()[:12]}")

    def covering(self, counts: pd.DataFrame) -> "Fitted":
        """The same model, able to trace a log with these items: those it has not seen get the prior."""
        model = type(self.model)(self.model.config, self.model.vocabulary.for_tracing(counts), self.model.plan)
        return replace(self, model=model, parameters=model.grown(self.parameters))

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
        file, plan = io.BytesIO(), {f"plan.{name}": array for name, array in self.model.plan._asdict().items()}
        np.savez_compressed(
            file, description=text, learners=self.learners, events=self.events, **plan, **self.parameters._asdict()
        )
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
        plan = QuizPlan(*(arrays.pop(f"plan.{name}") for name in QuizPlan._fields)) if version > 1 else NO_PLAN
        model = model_class(description["model"])(Config.model_validate(description["config"]), vocabulary, plan)
        seen = arrays.pop("learners"), arrays.pop("events")
        parameters = model.parameter_type(**(arrays if version > 1 else model.upgraded(arrays)))
        record = {name: description[name] for name in ("history", "converged", "id")}
        return cls(model, parameters, *seen, **record, log_digest=description.get("log_digest", ""))

    @cached_property
    def _items_json(self) -> str:
        return json.dumps(self.model.vocabulary.items.to_dict("list"))
