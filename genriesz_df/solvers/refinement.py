"""Orthogonalising again, from the rows, the columns that a Gram matrix has too few digits to tell from the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..core.matrices import Array
from .linear import solve_definite

CLEAR = 100  # times its rounding error: a remainder above this is a column of its own
RELIABLE = 1e-6  # of a sum of squares: what a projection must leave of it, or else the rows are read again
MOST_PASSES = 6


@dataclass(frozen=True)
class Measured:
    """One pass over the rows, for some combinations of the columns.

    `products` are those with the columns, and `squares` those among themselves. `noise` is, for each, a size below
    which it is known to be rounding error of the data's own.
    """

    products: Array
    squares: Array
    noise: Array


# Of the columns' numbers and their combinations.
Measure = Callable[[Array, Array], Measured]


@dataclass(frozen=True)
class Remainders:
    """What the other columns leave of each weak one, as a combination of all the columns.

    Those that are `kept` are orthogonal to each other and to the strong columns. The others are zero on every row, up
    to rounding. `size` is the root of each one's sum of squares, and `rounding` the error that it inherits.
    """

    combinations: Array
    kept: Array
    size: Array
    rounding: Array


def remainders(gram: Array, strong: Array, weak: Array, rounding: Array, measure: Measure) -> Remainders:
    """Gram–Schmidt in which no step trusts a difference of nearly equal sums. Exact collinearity takes one pass."""
    strong_gram = gram[np.ix_(strong, strong)]
    combinations = np.zeros((len(gram), len(weak)))
    combinations[weak, np.arange(len(weak))] = 1
    combinations[strong] = -solve_definite(strong_gram, gram[np.ix_(strong, weak)])
    kept = np.zeros(len(weak), dtype=bool)
    dropped = np.zeros(len(weak), dtype=bool)
    size = np.zeros(len(weak))

    def inherited(combination: Array) -> Array:
        return np.sqrt(rounding**2 @ combination**2)

    for _ in range(MOST_PASSES):
        live = np.flatnonzero(~dropped)
        measured = measure(weak[live], combinations[:, live])
        before = measured.squares.diagonal()
        size[live] = np.sqrt(before)
        along_strong = solve_definite(strong_gram, measured.products[strong])
        combinations[np.ix_(strong, live)] -= along_strong
        squares = measured.squares - measured.products[strong].T @ along_strong
        for place in np.argsort(~kept[live], kind="stable"):
            column = live[place]
            left = squares[place, place]
            floor = max(CLEAR * inherited(combinations[:, column]), measured.noise[place]) ** 2
            if not kept[column] and left <= floor:
                dropped[column] = before[place] <= CLEAR**2 * floor
            elif left > RELIABLE * before[place]:
                kept[column] = True
                size[column] = np.sqrt(left)
                shares = squares[place] / left
                shares[place] = 0
                shares[dropped[live]] = 0
                combinations[:, live] -= np.outer(combinations[:, column], shares)
                squares -= np.outer(shares, squares[place])
                squares[:, place] = np.where(shares == 0, squares[:, place], 0)
                squares[place] = squares[:, place]
        if (kept | dropped).all():
            break
    return Remainders(combinations, kept, size, inherited(combinations))


def finest_parts(gram: Array, strong: Array, weak: Array, found: Remainders) -> Array:
    """For each weak column, its least part above rounding along one of the orthogonalised columns, or infinity."""
    factor = cholesky(gram[np.ix_(strong, strong)], lower=True)
    along_strong = solve_triangular(factor, gram[np.ix_(strong, weak)], lower=True)
    own = found.combinations[weak[found.kept]]
    along_kept = np.linalg.solve(own[:, found.kept], own) * found.size[found.kept, None]
    # The Gram matrix gives the first kind to half the digits at worst.
    along_strong[np.abs(along_strong) < 1e-9 * np.sqrt(gram.diagonal()[weak])] = 0
    parts = np.abs(np.vstack([along_strong, along_kept]))
    return np.where(parts > CLEAR * found.rounding, parts, np.inf).min(axis=0, initial=np.inf)
