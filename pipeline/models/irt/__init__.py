"""Item response theory: 1PL, 2PL and 3PL, static or temporal."""

from pipeline.models.irt.model import IrtModel

__all__ = ["IrtModel"]
