"""basis="auto": a stack of outcome models, and a choice among the representer's features."""

from .basis import AutoBasis
from .ridge import Cases
from .stack import AutoRegressor

__all__ = ["AutoBasis", "AutoRegressor", "Cases"]
