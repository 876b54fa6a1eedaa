"""Nearest-neighbour matching as a representer, with Abadie and Imbens' variance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...core.blocks import concatenate, take
from ...core.errors import DataError
from ...core.matrices import Array, dense
from ...inference.scores import Scores
from ...samples.rows import Rows
from ..base import Representer, RieszLearner, Weights
from ..training import Training
from .neighbours import Matches, neighbours

INFORMATIVE = 3.0  # standard errors


@dataclass(frozen=True)
class Matching(RieszLearner):
    """On the formula's columns, each in its standard deviations."""

    wanted: int = 1

    is_flexible = False
    needs_arms = True
    fitted_by_fold = False
    additive_scores = False
    keyword = "riesz_method='nn_matching'"

    def fit(self, training: Training) -> MatchedWeights:
        rows = concatenate([replace(block, points=()) for block in training.blocks.collect()])
        rows = take(rows, np.lexsort((rows.position, rows.side)))
        columns = np.flatnonzero(~training.columns.terms.reference & ~training.moments.is_constant)
        points = np.zeros((len(rows), 1))
        if len(columns):
            points = dense(rows.observed.terms[:, columns])
            centred = points - np.average(points, axis=0, weights=rows.weight)
            points = points / np.sqrt(np.average(centred**2, axis=0, weights=rows.weight))
        matches = [self._match(rows, points, arm, label) for arm, label in enumerate(training.target.arms)]
        return MatchedWeights(rows.position, rows.weight, np.broadcast_to(rows.share, len(rows)), matches)

    def _match(self, rows: Rows, points: Array, arm: int, label: str) -> Matches:
        own = rows.of_side(arm)
        seekers = np.flatnonzero((rows.side != arm) & (np.asarray(rows.share) != 0))
        cells, cell, counts = np.unique(points[own], axis=0, return_inverse=True, return_counts=True)
        cell = cell.ravel()
        if len(seekers) and self.wanted > len(cell):
            raise DataError(f"neighbors={self.wanted}, and {label} has only {len(cell):,} rows. Ask for fewer.")
        shares = sparse.csr_matrix((0, len(cells)))
        if len(seekers):
            near = neighbours(points[seekers], cells, counts, self.wanted)
            shares = sparse.diags(1 / (near @ np.bincount(cell, rows.weight[own]))) @ near
        return Matches(own, seekers, cell, shares, neighbours(cells, cells, counts, min(2, len(cell))))

    @property
    def label(self) -> str:
        return f"matching({self.wanted})"

    @property
    def description(self) -> str:
        return f"matching, {self.wanted} nearest"


class MatchedWeights(Representer):
    """Match counts, which exist only for the rows that were matched. Arrays are sorted by arm."""

    def __init__(self, position: Array, weight: Array, share: Array, matches: list[Matches]) -> None:
        self.position = position
        self.weight = weight
        self.pull = weight * share
        self.matches = matches
        self.place = np.zeros(position.max() + 1, dtype=np.intp)
        self.place[position] = np.arange(len(position))
        self.omega = share.astype(float)
        for own in matches:
            self.omega[own.own] += own.gather(self.pull)
        self.omega_at = [self._completed(own, self.omega) for own in matches]

    def predict(self, rows: Rows) -> Weights:
        places = self.place[rows.position]
        return Weights(self.omega[places], tuple(omega[places] for omega in self.omega_at))

    def own_scores(self, position: Array, residual: Array, plug_in: Array, values: Array) -> Scores:
        """The spread of the imputed outcomes, plus the noise of rows that are used more than once."""
        order = np.argsort(self.place[position])
        residual = residual[order]
        for matches in self.matches:
            _check_weights_say_nothing(matches, self.weight[matches.own], residual[matches.own])
        total = self.weight.sum()
        imputed = np.column_stack([self._completed(own, residual) for own in self.matches])
        scores = self.weight[:, None] * plug_in[order] + self.pull[:, None] * (imputed - values)
        reuse = [self._reuse(own) @ own.local_variance(residual) for own in self.matches]
        return Scores.known(self.position, scores / total, np.diag(reuse) / total**2)

    def _reuse(self, matches: Matches) -> Array:
        own = matches.own
        return self.weight[own] ** 2 * (self.omega[own] ** 2 - matches.gather(self.pull**2, 2)) - self.pull[own] ** 2

    def _completed(self, matches: Matches, values: Array) -> Array:
        """A row's own value in the arm, and its matches' mean outside it."""
        completed = np.zeros(len(values))
        completed[matches.own] = values[matches.own]
        completed[matches.seekers] = matches.impute(values, self.weight)
        return completed


def _check_weights_say_nothing(matches: Matches, weight: Array, residual: Array) -> None:
    """The nearest row is taken whatever its sampling weight, so neighbours' weights must not predict their outcomes."""
    if not (len(matches.seekers) and np.ptp(weight)):
        return
    rows = np.bincount(matches.cell)

    def among_peers(values: Array) -> Array:
        return np.asarray((matches.peers @ np.bincount(matches.cell, values) / (matches.peers @ rows))[matches.cell])

    products = (weight / among_peers(weight) - 1) * (residual - among_peers(residual))
    products *= rows[matches.cell] == 1  # rows that tie share a match by their weights
    if abs(products.sum()) > INFORMATIVE * np.sqrt(2 * products @ products):  # two rows are often each other's nearest
        raise DataError(
            "Among rows with like covariates, the sampling weights predict the outcome, and a match is chosen without "
            "regard to its weight, so matching would be biased. Use riesz_method='bregman' or 'logit', or add what "
            "the weights depend on to the terms."
        )
