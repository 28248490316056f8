"""EM's progress, as bytes that a killed fit can resume from."""

import io
from typing import Any, NamedTuple, Protocol

import numpy as np

from pipeline.models.momentum import Pace


class Progress(NamedTuple):
    parameters: Any
    ahead: Any  # where the next E-step is taken
    pace: Pace
    history: list[float]

    def to_bytes(self) -> bytes:
        parts = {part: getattr(self, part)._asdict() for part in ("parameters", "ahead", "pace")}
        arrays = {f"{part}.{name}": value for part, fields in parts.items() for name, value in fields.items()}
        file = io.BytesIO()
        np.savez(file, history=self.history, **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes, parameter_type: Any) -> "Progress":
        arrays = np.load(io.BytesIO(content), allow_pickle=False)
        kinds = {"parameters": parameter_type, "ahead": parameter_type, "pace": Pace}
        parts = {part: kind(*(arrays[f"{part}.{name}"][()] for name in kind._fields)) for part, kind in kinds.items()}
        return cls(**parts, history=arrays["history"].tolist())


class Checkpoint(Protocol):
    """Somewhere to keep the progress of one particular fit."""

    def load(self) -> bytes | None: ...

    def save(self, content: bytes) -> None: ...
