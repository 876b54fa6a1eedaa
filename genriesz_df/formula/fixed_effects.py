"""The formula's third part: columns whose values are labels, whatever their dtype."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..core.errors import FormulaError
from ..frames.reader import Reader
from .binding import bind
from .expressions import Expression
from .syntax import display


@dataclass(frozen=True)
class FixedEffect:
    """One level for each combination of the factors' values. A `shared` level has one effect for all arms."""

    label: str
    factors: tuple[Expression, ...]
    shared: bool = False

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(factor.names for factor in self.factors))


def bind_fixed_effects(
    crossings: Sequence[Sequence[str]], reader: Reader, essential: Sequence[Expression]
) -> tuple[FixedEffect, ...]:
    """`essential` holds the treatment, and then the outcomes."""
    effects = tuple(
        FixedEffect("^".join(map(_label, texts)), tuple(_as_labels(text, reader) for text in texts))
        for texts in crossings
    )
    for effect in effects:
        for place, expression in enumerate(essential):
            if expression.names <= effect.names:
                raise FormulaError(
                    f"The fixed effect {effect.label} reads the {'outcome' if place else 'treatment'} "
                    f"{expression.label}, and would absorb it. Take it out."
                )
    return effects


def _label(text: str) -> str:
    is_category = text.startswith("C(") and text[2:-1].strip().isidentifier()
    return display(text[2:-1] if is_category else text).strip("`")


def _as_labels(text: str, reader: Reader) -> Expression:
    is_call = text.endswith(")") and not text.startswith("C(")
    return bind(f"C({text})" if is_call else text, reader, as_labels=True)
