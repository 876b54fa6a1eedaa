"""Summaries for a reader who has never heard of a Riesz representer: the effect, then whether to believe it."""

from .effects import summarise
from .sensitivity import summarise_sensitivity
from .weights import summarise_weights

__all__ = ["summarise", "summarise_sensitivity", "summarise_weights"]
