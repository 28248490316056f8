"""The models of what learners know, by name. They work on NumPy arrays, and know no engine."""

from typing import Any

from pipeline.errors import InputError
from pipeline.models.bkt.model import BktModel
from pipeline.models.irt import IrtModel
from pipeline.models.protocol import Model
from pipeline.models.skills import Skills
from pipeline.models.sparfa import SparfaTrace, StaticSparfa

_ALL: list[type[Model[Any]]] = [Skills, SparfaTrace, StaticSparfa, IrtModel, BktModel]
MODELS = {model.name: model for model in _ALL}
DEFAULT_MODEL = "skills"


def model_class(name: str) -> type[Model[Any]]:
    if name not in MODELS:
        raise InputError(f"There is no model '{name}'. Choose from {', '.join(MODELS)}.")
    return MODELS[name]
