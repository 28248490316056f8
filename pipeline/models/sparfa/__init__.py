"""SPARFA-Trace (Lan, Studer and Baraniuk, 2014). docs/sparfa.md has the maths."""

from pipeline.models.sparfa.model import SparfaTrace
from pipeline.models.sparfa.static import StaticSparfa

__all__ = ["SparfaTrace", "StaticSparfa"]
