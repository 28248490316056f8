"""The default model: knowledge as a sum of scalar Kalman chains. docs/skills.md has the maths."""

from pipeline.models.skills.model import Skills

__all__ = ["Skills"]
