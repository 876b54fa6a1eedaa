"""Levels in which an arm has a single row or cluster. Its residual is zero, so its noise is measured across levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.blocks import Blocks, concatenate
from ..core.matrices import Array

FEW_DEGREES = 1000  # of freedom. With more, the normal serves.


@dataclass(frozen=True)
class StrataRows:
    """`levels` has a column for each factor. `mass` is the row's share of the target population."""

    position: Array
    cluster: Array | None
    side: Array
    mass: Array
    levels: Array


@dataclass(frozen=True, eq=False)
class Strata:
    """The factors within whose levels each arm is fitted apart, with the most levels first."""

    labels: tuple[str, ...]
    counts: tuple[int, ...]
    sides: int
    population: int | None
    blocks: Blocks[StrataRows]


@dataclass(frozen=True)
class SmallLevels:
    """For one factor, arrays by level. A unit is a row, or a cluster.

    `lone_rows` has a column for each arm, which counts the rows of its single unit and is zero if it has more. In a
    `mended` level, that unit's noise is in the effects of other units' rows, where squaring by unit would lose it.
    A level has `one_square` if its noise shows only in its own effect, as in a mended one or a pair under the ATT.
    `concentration` is the sum of the units' squared shares of the level's `share` of the target.
    """

    factor: int
    lone_rows: Array
    mended: Array
    one_square: Array
    share: Array
    concentration: Array

    @property
    def unmeasured(self) -> Array:
        return np.asarray(self.lone_rows.any(axis=1))


def small_levels(strata: Strata, units_of: Callable[[StrataRows], Array] | None, whole: bool) -> list[SmallLevels]:
    """`units_of` gives a block's clusters. `whole` says that no cluster is split over blocks."""
    blocks = strata.blocks
    if units_of is not None:
        blocks = blocks.with_whole_clusters() if whole else Blocks([concatenate(blocks.collect())])

    def sums(rows: StrataRows) -> tuple[Array, ...]:
        units = None if units_of is None else units_of(rows)
        return tuple(
            _census(rows, level, count, strata.sides, units) for level, count in zip(rows.levels.T, strata.counts)
        )

    found = []
    weighted_arms = [arm for arm in range(strata.sides) if arm != strata.population]
    censuses = strata.blocks.remembered(("census", units_of is None), lambda: blocks.sum(sums))
    for factor, census in enumerate(censuses):
        rows, units = census[:, : strata.sides], census[:, strata.sides : -3]
        target_units, share, squares = census[:, -3:].T
        lone_rows = rows * (units == 1) * (share > 0)[:, None]
        has_lone_unit = lone_rows[:, weighted_arms].any(axis=1)
        mended = has_lone_unit & (target_units > 1)
        one_square = mended if strata.population is None else has_lone_unit
        concentration = np.divide(squares, share**2, out=np.zeros(len(share)), where=share > 0)
        found.append(SmallLevels(factor, lone_rows, mended, one_square, share, concentration))
    return found


def _census(rows: StrataRows, level: Array, count: int, sides: int, units: Array | None) -> Array:
    """By level: each arm's rows, each arm's units, and the target's units, mass and squared masses by unit."""
    level = level.astype(np.intp)
    by_arm = np.bincount(level * sides + rows.side, minlength=count * sides).reshape(count, sides)
    unit_level = level
    unit_mass = rows.mass
    units_by_arm = by_arm
    if units is not None:
        cell, cells = pd.factorize(units.astype(np.int64) * count + level)
        unit_level = cells % count
        unit_mass = np.bincount(cell, rows.mass, len(cells))
        present = np.bincount(cell * sides + rows.side, minlength=len(cells) * sides).reshape(-1, sides) > 0
        units_by_arm = np.column_stack([np.bincount(unit_level, column, count) for column in present.T])
    of_target = [np.bincount(unit_level, values, count) for values in (unit_mass > 0, unit_mass, unit_mass**2)]
    return np.column_stack([by_arm, units_by_arm, *of_target])


def owners(rows: StrataRows, factors: list[SmallLevels], which: Callable[[SmallLevels], Array]) -> list[Array]:
    """For each factor, the places of the rows whose level is marked by `which`, and by no earlier factor's."""
    is_taken = np.zeros(len(rows.position), dtype=bool)
    places = []
    for small in factors:
        places.append(np.flatnonzero(which(small)[rows.levels[:, small.factor]] & ~is_taken))
        is_taken[places[-1]] = True
    return places


def level_totals(rows: StrataRows, scores: Array, factors: list[SmallLevels]) -> tuple[Array, ...]:
    """Each mended level's total score, by factor."""
    return tuple(
        np.column_stack(
            [np.bincount(rows.levels[own, small.factor], column, len(small.mended)) for column in scores[own].T]
        )
        for small, own in zip(factors, owners(rows, factors, lambda small: small.mended))
    )


def with_level_totals(rows: StrataRows, scores: Array, factors: list[SmallLevels], totals: tuple[Array, ...]) -> Array:
    """Scores in which a mended level's lone units carry its total, so that their squares add up to its square.

    That is the variance of matched pairs. A cluster that spans levels keeps the noise that is its own.
    """
    for small, own, total in zip(factors, owners(rows, factors, lambda small: small.mended), totals):
        level = rows.levels[own, small.factor]
        lone_rows = small.lone_rows[level, rows.side[own]]
        lone_units = np.count_nonzero(small.lone_rows, axis=1)[level]
        spread = lone_rows * np.sqrt(lone_units * np.maximum(1 - small.share[level], 1e-8))
        scores[own] = total[level] * np.divide(1, spread, out=np.zeros(len(own)), where=spread > 0)[:, None]
    return scores


def degrees_across_levels(factors: list[SmallLevels]) -> float:
    """Levels that give one square each limit the degrees of freedom as far as they carry the estimate."""
    degrees = [
        max(1, np.count_nonzero(small.one_square) - 1) / small.share[small.one_square].sum() ** 2
        for small in factors
        if small.one_square.any()
    ]
    least = round(min(degrees, default=FEW_DEGREES), 6)
    return least if least < FEW_DEGREES else np.inf
