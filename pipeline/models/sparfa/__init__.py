"""SPARFA-Trace (Lan, Studer and Baraniuk, 2014). docs/sparfa.md has the maths."""

from pipeline.models.sparfa.model import SparfaTrace, StaticSparfa

__all__ = ["SparfaTrace", "StaticSparfa"]
