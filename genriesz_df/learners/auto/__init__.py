"""basis="auto": a stack of outcome models, and a choice among the representer's features."""

from .ridge import AutoBasis, Cases
from .stack import AutoRegressor

__all__ = ["AutoBasis", "AutoRegressor", "Cases"]
