"""Summaries for a reader who has never heard of a Riesz representer: the effect, then whether to believe it."""

from .effects import summarise, summarise_weights
from .sensitivity import summarise_sensitivity

__all__ = ["summarise", "summarise_sensitivity", "summarise_weights"]
