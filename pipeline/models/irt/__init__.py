"""Item response theory: 1PL, 2PL and 3PL, static or temporal."""

from pipeline.models.irt.model import Irt

__all__ = ["Irt"]
