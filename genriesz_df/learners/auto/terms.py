"""Products of lines, kinks and steps in a few columns."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...core.matrices import Array


class Shape(IntEnum):
    LINE = 0
    ABOVE = 1
    BELOW = 2
    RISING = 3
    FALLING = 4


class Factor(NamedTuple):
    column: int
    shape: Shape
    cut: float = 0.0

    @property
    def is_step(self) -> bool:
        return self.shape is Shape.ABOVE or self.shape is Shape.BELOW

    def of(self, values: Array) -> Array:
        if self.shape is Shape.LINE:
            return values
        if self.shape is Shape.ABOVE:
            return values > self.cut
        if self.shape is Shape.BELOW:
            return values <= self.cut
        return np.maximum(values - self.cut if self.shape is Shape.RISING else self.cut - values, 0.0)


Term = tuple[Factor, ...]  # in sorted order; the empty term is the constant


def times(term: Term, factor: Factor) -> Term:
    return tuple(sorted((*term, factor)))


def parts(term: Term) -> list[Term]:
    """The term without each one of its factors."""
    return [term[:place] + term[place + 1 :] for place in range(len(term))]


def with_step_moved(term: Term, column: int, cut: float, new: float) -> Term:
    is_moved = [factor.is_step and (factor.column, factor.cut) == (column, cut) for factor in term]
    return tuple(sorted(factor._replace(cut=new) if moved else factor for factor, moved in zip(term, is_moved)))


def evaluate(terms: Sequence[Term], by_column: Array) -> Array:
    """From a row for each column, a row for each term."""
    values = np.empty((len(terms), by_column.shape[1]))
    factors = {factor: factor.of(by_column[factor.column]) for factor in set().union(*terms)}
    for own, term in zip(values, terms):
        own[:] = factors[term[0]] if term else 1.0
        for factor in term[1:]:
            own *= factors[factor]
    return values
