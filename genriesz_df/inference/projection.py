"""The least-squares projection of a conditional effect on some columns, with its influence.

With a row's signal ψ = m(W, γ) + α e and its share τ of the population, β solves mean[b (ψ − τ b'β)] = 0. For
compliers, the signal of take-up stands in the place of τ.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..core.blocks import Blocks, Deferred
from ..core.matrices import Array, gram
from .effects import Effects, InfluenceFunction, Key, Part, ResidualTerm, ScoreBlock, merged
from .leverage import Leverage

# An estimate as a mean over rows, so that the mean can be taken again with each row times a number of its own.


@dataclass(frozen=True)
class PseudoOutcomeRows:
    """Each row's m(W, γ) and α e. `weight` adds up to 1, and `share` is τ."""

    position: Array
    weight: Array
    share: Array
    plug_in: Array
    correction: Array

    @property
    def total(self) -> Array:
        return self.plug_in + self.correction


@dataclass(frozen=True)
class ByPosition:
    """`values` on some `positions`, which are in order, such as one group's; or with None, on all."""

    positions: Array | None
    values: Array

    def __getitem__(self, position: Array) -> Array:
        return self.values[position if self.positions is None else self.positions.searchsorted(position)]


class PseudoOutcome(ABC):
    """One effect, row by row."""

    @abstractmethod
    def rows(self) -> PseudoOutcomeRows: ...

    @abstractmethod
    def moment(self, multiplier: ByPosition) -> list[tuple[InfluenceFunction, Array]]:
        """Scores and loadings that add up to the influence of the signal's mean, times a number for each position."""


@dataclass(frozen=True)
class OrthogonalPseudoOutcome(PseudoOutcome):
    """One effect whose models count as fixed, so that a row's signal is its influence plus τθ.

    `block` holds the influence on the quantities of `source`, of which the effect is the combination `loading`.
    """

    source: InfluenceFunction
    block: ScoreBlock
    loading: Array
    value: float

    @classmethod
    def of(cls, source: InfluenceFunction, loading: Array, value: float) -> OrthogonalPseudoOutcome | None:
        """None unless the scores are the orthogonal ones, which alone are recentred."""
        block = merged(source.blocks.value.collect())
        return None if block.recentring is None else cls(source, block, loading, value)

    @classmethod
    def of_shares(cls, source: InfluenceFunction, rows: PseudoOutcomeRows) -> OrthogonalPseudoOutcome:
        """τ itself, whose moments are the target population's means."""
        zeros = np.zeros((len(rows.position), 1))
        block = ScoreBlock(rows.position, rows.weight, zeros, plug_in=zeros, target_share=rows.share)
        return cls(source, block, np.ones(1), 1.0)

    def rows(self) -> PseudoOutcomeRows:
        block = self.block
        share = np.broadcast_to(block.target_share, len(block.position))
        correction = np.zeros(len(share))
        for term in block.terms:
            correction[term.rows] += self.loading[term.quantity] * term.loading * term.residual
        signal = block.influence @ self.loading + share * self.value
        return PseudoOutcomeRows(block.position, block.weight, share, signal - correction, correction)

    def moment(self, multiplier: ByPosition) -> list[tuple[InfluenceFunction, Array]]:
        block = self.block
        assert block.plug_in is not None
        own = multiplier[block.position]
        level = block.target_share * self.value
        signal = own * (block.influence @ self.loading + level)
        centre = block.target_share * (block.weight @ signal)
        terms = [
            replace(
                term,
                quantity=0,
                loading=self.loading[term.quantity] * term.loading,
                residual=own[term.rows] * term.residual,
                memo={},
            )
            for term in block.terms
            if self.loading[term.quantity]
        ]
        moved = replace(
            block,
            influence=(signal - centre)[:, None],
            plug_in=(own * (block.plug_in @ self.loading + level) - centre)[:, None],
            terms=tuple(terms),
            recentring=None if block.recentring is None else (own * (block.recentring @ self.loading))[:, None],
        )
        return [(scores_like(self.source, moved), np.ones(1))]


def scores_like(source: InfluenceFunction, block: ScoreBlock) -> InfluenceFunction:
    """Other scores on the same fit, which HC1 corrects alike."""
    inflation = source.fold_inflation
    return InfluenceFunction(Deferred.of(Blocks([block])), source.rows, source.parameters, fold_inflation=inflation)


def moments(signal: PseudoOutcome, multipliers: ByPosition) -> Effects:
    """The mean of the signal times each column of `multipliers`."""
    rows = signal.rows()
    values = (rows.weight * rows.total) @ multipliers[rows.position]
    parts = [
        Part(source, np.array([place]), loading[:, None])
        for place, multiplier in enumerate(multipliers.values.T)
        for source, loading in signal.moment(replace(multipliers, values=multiplier))
    ]
    return Effects((Key(""),) * len(values), values, tuple(parts))


COLLINEAR = 1e-9  # of a column's size: what the earlier ones leave of it


def first_collinear(columns: Array, weight: Array) -> int | None:
    """The first column that the earlier ones span, on the rows with weight."""
    rooted = columns * np.sqrt(weight)[:, None]
    left = np.zeros(columns.shape[1])
    diagonal = np.abs(np.diagonal(np.linalg.qr(rooted, mode="r")))
    left[: len(diagonal)] = diagonal
    spanned = np.flatnonzero(left <= COLLINEAR * np.linalg.norm(rooted, axis=0))
    return int(spanned[0]) if len(spanned) else None


@dataclass(frozen=True)
class Moderators:
    """`basis` is the columns times `rotation` on the `positions`: orthonormal in the target, a constant first.

    `outside` spans what the weights' own regression lacks of them, and so what its leverage does not cover.
    """

    basis: Array
    rotation: Array
    outside: Array
    positions: Array | None = None

    def by_position(self, values: Array) -> ByPosition:
        return ByPosition(self.positions, values)

    @classmethod
    def of(cls, columns: Array, unexplained: Array, mass: Array) -> Moderators:
        """`unexplained` is what the weights' columns leave of the `columns`. `mass` adds up to 1."""
        root = np.sqrt(mass)[:, None]
        rotation = linalg.solve_triangular(np.linalg.qr(columns * root, mode="r"), np.eye(columns.shape[1]))
        rest = unexplained @ rotation
        squares, directions = np.linalg.eigh(gram(rest, mass))
        kept = squares > 1e-8
        basis = (rotation.T @ columns.T).T  # with contiguous columns
        return cls(basis, rotation, rest @ (directions[:, kept] / np.sqrt(squares[kept])))


def cross_moments(signal: PseudoOutcome, moderators: Moderators) -> Array:
    """mean[ψ b b']."""
    rows = signal.rows()
    basis = moderators.by_position(moderators.basis)[rows.position]
    return basis.T @ (basis * (rows.weight * rows.total)[:, None])


def projected(
    names: list[Key],
    source: InfluenceFunction,
    outcome: PseudoOutcome,
    take_up: PseudoOutcome | None,
    moderators: Moderators,
) -> Effects:
    """`source` is the scores of the effect that `outcome` is the signal of."""
    basis = moderators.basis
    rows = outcome.rows()
    population = take_up or OrthogonalPseudoOutcome.of_shares(source, rows)
    inverse = np.linalg.inv(cross_moments(population, moderators))
    of_outcome = moments(outcome, moderators.by_position(basis))
    coefficients = inverse @ of_outcome.values
    fitted = basis @ coefficients
    of_fit = moments(population, moderators.by_position(basis * fitted[:, None]))
    leverage = _own_leverage(rows, population.rows(), fitted, moderators)
    identity = np.eye(len(names))
    part = Part(scores_like(source, leverage), np.arange(len(names)), identity)
    pieces = Effects.stack([of_outcome, of_fit, Effects(tuple(names), np.zeros(len(names)), (part,))])
    jacobian = moderators.rotation @ inverse @ np.hstack([identity, -identity, identity])
    return pieces.transform(names, moderators.rotation @ coefficients, jacobian)


@dataclass(frozen=True)
class PooledCell:
    """The places of a cell and of its cohort's share. The `moderators` are orthonormal in all the cells together."""

    place: int
    share: int
    moderators: Moderators


def projected_on_cells(
    names: list[Key],
    cells: Sequence[PooledCell],
    sources: Sequence[InfluenceFunction],
    signals: Sequence[PseudoOutcome],
    shares: Effects,
) -> Effects:
    """β solves Σ π mean[b (ψ − τ b'β)] = 0, where a cell's π follows its cohort's share, which is estimated too."""
    share = np.array([cell.share for cell in cells])
    total = shares.values[share].sum()
    weights = shares.values[share] / total
    of_outcomes = [
        moments(signal, ByPosition(None, cell.moderators.basis)) for signal, cell in zip(signals, cells, strict=True)
    ]
    coefficients = weights @ np.array([one.values for one in of_outcomes])
    identity = np.eye(len(names))
    pieces: list[Effects] = []
    slopes = []
    by_share = np.zeros((len(names), len(shares.names)))
    for cell, source, signal, of_outcome, weight in zip(cells, sources, signals, of_outcomes, weights):
        rows = signal.rows()
        population = OrthogonalPseudoOutcome.of_shares(source, rows)
        fitted = cell.moderators.basis @ coefficients
        of_fit = moments(population, ByPosition(None, cell.moderators.basis * fitted[:, None]))
        pull = weights[share == cell.share].sum()  # a unit is in all its cohort's cells
        leverage = _own_leverage(rows, population.rows(), fitted, cell.moderators, pull)
        part = Part(scores_like(source, leverage), np.arange(len(names)), identity)
        pieces += [of_outcome, of_fit, Effects(tuple(names), np.zeros(len(names)), (part,))]
        slopes.append(weight * np.hstack([identity, -identity, identity]))
        by_share[:, cell.share] += (of_outcome.values - of_fit.values) / total
    rotation = cells[0].moderators.rotation
    jacobian = rotation @ np.hstack([*slopes, by_share])
    return Effects.stack([*pieces, shares]).transform(names, rotation @ coefficients, jacobian)


def _own_leverage(
    outcome: PseudoOutcomeRows, population: PseudoOutcomeRows, fitted: Array, moderators: Moderators, pull: float = 1.0
) -> ScoreBlock:
    """No influence, and only what a row's or a cluster's pull on the projection itself adds to it.

    The models' leverage is in their own scores, and so is that of the constant, which is taken off here.
    `pull` is these rows' part of the population.
    """
    position = outcome.position
    row_of = np.empty(len(fitted), dtype=np.intp)
    places = moderators.by_position(np.arange(len(fitted)))
    row_of[places[population.position]] = np.arange(len(position))
    rows = np.flatnonzero(outcome.share)
    own = places[position[rows]]
    same = row_of[own]
    mass = pull * (outcome.weight * outcome.share)[rows]
    candidates = (
        (moderators.basis[own, 1:], outcome.plug_in[rows] - fitted[own] * population.plug_in[same]),
        (moderators.outside[own], outcome.correction[rows] - fitted[own] * population.correction[same]),
    )
    residuals = [(features, residual) for features, residual in candidates if features.shape[1]]
    loadings = [column[own] for column in moderators.basis.T]
    constant = np.ones(len(rows))
    of_mean = Leverage(constant[:, None], np.eye(1), mass, 1.0)
    terms = []
    for features, residual in residuals:
        hat = Leverage(np.column_stack([constant, features]), np.eye(1 + features.shape[1]), mass, 1.0)
        for place, loading in enumerate(loadings):
            terms.append(ResidualTerm(place, rows, hat, loading, residual, of_weights=False))
    if residuals:
        both = sum(residual for _, residual in residuals)
        memo: dict[Hashable, Array] = {}
        for place, loading in enumerate(loadings):
            terms.append(ResidualTerm(place, rows, of_mean, constant, -loading * both, of_weights=False, memo=memo))
    zeros = np.zeros((len(position), len(loadings)), order="F")
    return ScoreBlock(position, outcome.weight, zeros, plug_in=zeros, target_share=outcome.share, terms=tuple(terms))
