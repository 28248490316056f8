"""Models, the EM loop, metrics and simulators. NumPy only."""

from typing import Any

from pipeline.errors import InputError
from pipeline.models.protocol import Model
from pipeline.models.sparfa import SparfaTrace

MODELS: dict[str, type[Model[Any]]] = {model.name: model for model in [SparfaTrace]}
DEFAULT_MODEL = "sparfa"


def model_class(name: str) -> type[Model[Any]]:
    if name not in MODELS:
        raise InputError(f"There is no model '{name}'. Choose from {', '.join(MODELS)}.")
    return MODELS[name]
