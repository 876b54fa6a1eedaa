"""Notices about a basis."""

from __future__ import annotations

from dataclasses import dataclass

from .base import Caution


@dataclass(frozen=True)
class BasisMissesConfounding(Caution):
    """`bias` is in standard errors."""

    columns: tuple[str, ...]
    bias: float

    def __str__(self) -> str:
        return (
            f"The basis misses confounding: the outcome's residuals still depend on {', '.join(self.columns)}, in a "
            f"way that the weights do not balance. That part alone biases the estimate by about {self.bias:.1f} "
            "standard errors, which its interval does not count. Use basis='auto', or add terms for those columns."
        )
