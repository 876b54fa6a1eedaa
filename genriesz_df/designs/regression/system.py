"""A regression's columns net of its fixed effects, with the small triangle from which every estimate follows.

Each estimate, residual and implied weight is a combination of those columns, and is held as a vector of coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import linalg

from ...core.blocks import Blocks, Deferred
from ...core.matrices import Array
from ...inference.effects import Effects, InfluenceFunction, Names, Regressors, ResidualTerm, ScoreBlock
from ...inference.leverage import Leverage
from .absorption import Absorption, Columns

COLLINEAR = 1e-7  # of a column's spread, as in R's lm


@dataclass(frozen=True)
class Triangle:
    """R of a QR, which adds up over blocks. Normal equations would lose twice the digits."""

    factor: Array

    @classmethod
    def of(cls, block: Columns) -> Triangle:
        rooted = block.values * np.sqrt(block.weight)[:, None]
        return cls(linalg.qr(rooted, overwrite_a=True, mode="raw", check_finite=False)[1])

    def __add__(self, other: Triangle) -> Triangle:
        return Triangle(np.asarray(np.linalg.qr(np.vstack([self.factor, other.factor]), mode="r")))


@dataclass(frozen=True)
class Fitted:
    """A block, with the leverage of a regression on it. The leverage's weights add up to 1."""

    rows: Columns
    hat: Leverage


@dataclass(frozen=True)
class System:
    """`factor` is R, with R'R the columns' mean products. `floors` has the size below which each is rounding error.

    `means` is what the intercept took from each column.
    """

    blocks: Blocks[Columns]
    absorption: Absorption
    factor: Array
    floors: Array
    means: Array
    rows: int
    total: float
    _fitted: dict[tuple[bytes, bool], Blocks[Fitted]] = field(default_factory=dict)

    @classmethod
    def of(cls, blocks: Blocks[Columns], absorption: Absorption, floors: Array, rows: int, total: float) -> System:
        within, means = absorption.residuals(blocks)
        return cls(within, absorption, within.sum(Triangle.of).factor / np.sqrt(total), floors, means, rows, total)

    @property
    def width(self) -> int:
        return len(self.floors)

    def unit(self, columns: Sequence[int]) -> Array:
        return np.eye(self.width)[:, list(columns)]

    def products(self, one: Array, other: Array) -> Array:
        return (self.factor @ one).T @ (self.factor @ other)

    def fit(self, root: Array, combinations: Array) -> Array:
        """Their projection on the span of an orthonormal `root`."""
        return root @ self.products(root, combinations)

    def net_of(self, root: Array, combinations: Array) -> Array:
        once = combinations - self.fit(root, combinations)
        return once - self.fit(root, once)

    def orthonormal(self, combinations: Array) -> Array:
        if not combinations.shape[1]:
            return combinations
        triangle = np.linalg.qr(self.factor @ combinations, mode="r")
        return np.asarray(linalg.solve_triangular(triangle, combinations.T, trans="T").T)

    def independent(self, combinations: Array, floors: Array) -> Array:
        """Marks those that add more than their floor to the span of the earlier ones."""
        coordinates = (self.factor @ combinations).T
        basis, found = np.zeros_like(coordinates), 0
        is_kept = np.zeros(len(floors), dtype=bool)
        for place, own in enumerate(coordinates):
            for _ in range(2):  # once leaves rounding error
                own = own - basis[:found] @ own @ basis[:found]
            is_kept[place] = (size := np.linalg.norm(own)) > floors[place]
            if is_kept[place]:
                basis[found], found = own / size, found + 1
        return is_kept

    def beyond(self, root: Array, columns: Sequence[int]) -> tuple[list[int], Array]:
        """Those of the columns that add to the span of `root`, and what they add."""
        net = self.net_of(root, self.unit(columns))
        is_kept = self.independent(net, self.floors[list(columns)])
        return np.array(columns, dtype=int)[is_kept].tolist(), net[:, is_kept]

    def fitted(self, root: Array, has_levels: bool = True) -> Blocks[Fitted]:
        """For the regression on an orthonormal `root`. Its leverage serves every outcome."""
        if (key := (root.tobytes(), has_levels)) not in self._fitted:
            shares = self.absorption.weights / self.total if has_levels and self.absorption.counts else None
            self._fitted[key] = self.blocks.map(partial(_with_leverage, root, shares, self.total))
        return self._fitted[key]


def _with_leverage(root: Array, shares: Array | None, total: float, rows: Columns) -> Fitted:
    hat = Leverage(rows.values, root, rows.weight / total, 1.0)
    if shares is not None:
        hat = replace(hat, level=rows.levels[:, 0], level_root=(shares**-0.5)[rows.levels[:, 0]])
    return Fitted(rows, hat)


@dataclass(frozen=True)
class Equation:
    """One regression's `residual`, and what its standard errors need."""

    blocks: Blocks[Fitted]
    residual: Array
    source: InfluenceFunction  # with no blocks

    @classmethod
    def of(cls, system: System, root: Array, residual: Array, regressors: Regressors, parameters: int) -> Equation:
        source = InfluenceFunction(
            Deferred.of(Blocks([])),
            system.rows,
            parameters,
            has_leverage=system.absorption.is_exact,
            regressors=regressors,
        )
        return cls(system.fitted(root), residual, source)

    def scores(self, weights: Array, is_held: bool = False) -> InfluenceFunction:
        """Of the coefficients that have these implied weights. Unless they are held, they are made for each pass."""
        score = partial(_score_block, weights, self.residual)
        blocks = self.blocks.map(score) if is_held else self.blocks.deferred_map(score)
        return replace(self.source, blocks=Deferred.of(blocks))

    def effects(self, names: Names, values: Array, weights: Array) -> Effects:
        return Effects.of(names, values, self.scores(weights))


def _score_block(weights: Array, combination: Array, block: Fitted) -> ScoreBlock:
    """A quantity whose weights are all zero has no noise of its own."""
    rows = block.rows
    *loadings, residual = found = np.column_stack([weights, combination]).T @ rows.values.T
    terms = tuple(
        ResidualTerm(place, slice(0, len(rows)), block.hat, own, residual)
        for place, own in enumerate(loadings)
        if weights[:, place].any()
    )
    return ScoreBlock(rows.position, block.hat.weight, (found[:-1] * residual).T, rows.cluster, terms=terms)
