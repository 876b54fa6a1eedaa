"""The covariance of the units' total scores under a working model, which gives Satterthwaite's degrees of freedom.

A unit is a row or a cluster. In Bell and McCaffrey's model the noise is independent and equal. Imbens and Kolesár's
adds a shock that a cluster's rows share. For that covariance W, the degrees of freedom are (tr W)² / tr W².
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ..core.matrices import Array, Matrix, dense, hstack
from .leverage import Leverage, MeanLeverage
from .totals import membership, packed, squares

MOST_CANCELLED = 1e4  # times what is left of a difference of squares
FEW_UNITS = 100  # or levels. For so few, dense matrices are quickest.


@dataclass(frozen=True)
class Spread:
    """For each of some sorted `units`, W's diagonal and the length of its row."""

    units: Array
    variances: Array
    lengths: Array

    @property
    def degrees(self) -> float:
        return float(self.variances.sum() ** 2 / (self.lengths @ self.lengths)) if self.lengths.any() else np.inf


Sums = tuple[Matrix, ...]  # F; and for the shocks, A and U


def regression_sums(hat: Leverage | MeanLeverage, loading: Array, unit: Array, count: int, shocks: bool) -> list[Sums]:
    """By unit: those of a regression's features, and those of any absorbed levels."""
    own = hat if isinstance(hat, Leverage) else hat.as_regression()
    mass = own.weight * own.curvature
    factors = [loading * np.sqrt(np.abs(mass))]
    if shocks:
        factors += [loading * own.curvature, own.weight] if own.has_link else [loading, mass]
    found: list[Sums] = [tuple(sums @ own.root for sums in _by_unit(own.features, factors, unit, count))]
    if own.level is not None:
        shape = (count, int(own.level.max(initial=0)) + 1)
        found.append(tuple(sparse.csr_matrix((one * own.level_root, (unit, own.level)), shape) for one in factors))
    return found


def _by_unit(features: Matrix, factors: list[Array], unit: Array, count: int) -> list[Array]:
    """The features' sums times each factor. One product reads them once for all."""
    if isinstance(features, np.ndarray) and np.bincount(unit).max(initial=0) <= 1:
        sums = np.zeros((len(factors), count, features.shape[1]))
        sums[:, unit] = np.array(factors)[:, :, None] * features
        return list(sums)
    places = (unit[:, None] + count * np.arange(len(factors))).ravel()
    starts = np.arange(len(unit) + 1) * len(factors)
    weights = sparse.csc_matrix((np.column_stack(factors).ravel(), places, starts), (count * len(factors), len(unit)))
    return np.split(dense(weights @ features), len(factors))


@dataclass(frozen=True)
class Working:
    """Of one contrast, with a row for each of the sorted `units`, whose loadings have these `squares` and `totals`.

    Noise gives diag(squares) − F F', and shocks give Z Z' for Z = diag(totals) − A U'. `sums` holds F, A and U for each
    regression. `unmeasured` is the variance that no residual shows, and that counts as independent.

    Units that weigh little are only in `light`, as the sums of 1, s, s², m², s m² and m⁴ for their squares s and totals
    m. `first_light` is the least of them.
    """

    units: Array
    squares: Array
    totals: Array
    unmeasured: Array
    sums: dict[Hashable, Sums]
    light: Array = field(default_factory=lambda: np.zeros(6))
    first_light: int = np.iinfo(np.int64).max
    uncorrected: float = 0.0  # the variance that the totals are to estimate: Σ l² before the correction

    def heavier_than(self, least: float) -> Working:
        is_heavy = self.squares + self.unmeasured > least
        if is_heavy.all():
            return self
        is_light = ~is_heavy & (self.squares + self.unmeasured > 0)
        s, m = (self.squares + self.unmeasured)[is_light], self.totals[is_light] ** 2
        kept = np.flatnonzero(is_heavy)
        return Working(
            self.units[kept],
            self.squares[kept],
            self.totals[kept],
            self.unmeasured[kept],
            {key: tuple(one[kept] for one in own) for key, own in self.sums.items()},
            self.light + np.array([len(s), s.sum(), s @ s, m.sum(), s @ m, m @ m]),
            int(self.units[is_light].min(initial=self.first_light)),
            self.uncorrected,
        )

    def times(self, size: float, name: Hashable) -> Working:
        """Under noise alone, and as regressions that are apart from those of any other `name`."""
        return replace(
            self,
            squares=size**2 * self.squares,
            unmeasured=size**2 * self.unmeasured,
            sums={(name, key): (size * own[0],) for key, own in self.sums.items()},
            light=self.light * [1, size**2, size**4, 0, 0, 0],
        )

    @staticmethod
    def joined(pieces: Sequence[Working]) -> Working:
        """What several pieces have of one unit adds up."""
        if len(pieces) == 1:
            return pieces[0]
        units, place = np.unique(np.concatenate([piece.units for piece in pieces]), return_inverse=True)
        places = np.split(place, np.cumsum([len(piece.units) for piece in pieces])[:-1])
        by_key: dict[Hashable, list[tuple[Array, Sums]]] = {}
        for piece, own in zip(pieces, places):
            for key, sums in piece.sums.items():
                by_key.setdefault(key, []).append((own, sums))

        def added(name: str) -> Array:
            return np.bincount(place, np.concatenate([getattr(piece, name) for piece in pieces]), len(units))

        return Working(
            units,
            added("squares"),
            added("totals"),
            added("unmeasured"),
            {key: _placed(found, len(units)) for key, found in by_key.items()},
            np.sum([piece.light for piece in pieces], axis=0),
            min(piece.first_light for piece in pieces),
            sum(piece.uncorrected for piece in pieces),
        )

    def spread(self, correlation: float = 0.0) -> Spread:
        """With this share of the variance in the shocks. Made-up units stand for the light and for the unmeasured."""
        variances, lengths = self._of_heavy(correlation)
        levels = np.flatnonzero(self.unmeasured)
        if variances.sum() <= 1e-9 * self.squares.sum():  # rounding error
            variances = lengths = np.zeros(len(variances))
        if not (len(levels) or self.light[0]):
            return Spread(self.units, variances, lengths)
        noise, shock = 1 - correlation, correlation
        light = self.light @ [0, noise, 0, shock, 0, 0], self.light @ [0, 0, noise**2, 0, 2 * noise * shock, shock**2]
        unmeasured = self.unmeasured[levels]
        return Spread(
            np.concatenate([self.units, -2 * self.units[levels] - 1, [-2 * (self.first_light % 2**61) - 2]]),
            np.concatenate([variances, unmeasured, light[:1]]),
            np.concatenate([lengths, unmeasured * np.sqrt(len(levels) / max(1, len(levels) - 1)), np.sqrt(light[1:])]),
        )

    def _of_heavy(self, correlation: float) -> tuple[Array, Array]:
        """W is a sparse matrix, for the diagonal and many levels, plus left @ right.T."""
        count = len(self.units)
        narrow, wide = self._by_width(3 if correlation else 1)
        noise = 1 - correlation
        left, right = [narrow[0]], [-noise * narrow[0]]
        rest: Matrix = noise * self.squares + correlation * self.totals**2
        if wide:
            rest = noise * (sparse.diags(self.squares) - packed(wide[0] @ wide[0].T))
        if correlation:
            _, asked, given = narrow
            if wide:
                shocks = packed(sparse.diags(self.totals) - wide[1] @ wide[2].T)
                rest = packed(sparse.csr_matrix(rest + correlation * shocks @ shocks.T))
            moved = shocks @ given if wide else self.totals[:, None] * given
            left += [asked, moved]
            right += [correlation * (asked @ (given.T @ given) - moved), -correlation * asked]
        lefts, rights = np.hstack(left), np.hstack(right)
        rest = np.asarray(rest) if isinstance(rest, np.matrix) else rest
        variances = (rest.diagonal() if wide else rest) + np.einsum("ij,ij->i", lefts, rights)
        cancels = self.squares.max(initial=0) > MOST_CANCELLED**0.5 * variances.max(initial=0)
        if cancels or count <= max(FEW_UNITS, lefts.shape[1]):
            lengths = squares((dense(rest) if wide else np.diag(rest)) + rights @ lefts.T)
        else:
            crossed = rest @ rights if wide else rest[:, None] * rights
            lengths = squares(rest) if wide else rest**2
            lengths = lengths + np.einsum("ij,ij->i", lefts, 2 * crossed + lefts @ (rights.T @ rights))
        return np.maximum(variances, 0), np.sqrt(np.maximum(lengths, 0))

    def _by_width(self, kinds: int) -> tuple[list[Array], list[Matrix]]:
        """F, A and U: their dense columns, and any that are sparse and many."""
        narrow: list[Sums] = [(np.zeros((len(self.units), 0)),) * kinds]
        wide: list[Sums] = []
        for sums in self.sums.values():
            if sparse.issparse(sums[0]):
                used = np.unique(np.concatenate([one.indices for one in sums]))
                sums = tuple(one[:, used] for one in sums)
            (wide if sparse.issparse(sums[0]) and sums[0].shape[1] > FEW_UNITS else narrow).append(sums)
        return (
            [np.hstack([dense(own[kind]) for own in narrow]) for kind in range(kinds)],
            [hstack([own[kind] for own in wide]) for kind in range(kinds if wide else 0)],
        )


def _placed(found: list[tuple[Array, Sums]], count: int) -> Sums:
    to_units = membership(np.concatenate([places for places, _ in found]), count).T.tocsr()
    placed = []
    for matrices in zip(*(sums for _, sums in found)):
        if isinstance(matrices[0], np.ndarray):
            placed.append(to_units @ np.concatenate(matrices))
        else:  # each ends at its own last level
            width = max(one.shape[1] for one in matrices)
            alike = [sparse.csr_matrix((one.data, one.indices, one.indptr), (one.shape[0], width)) for one in matrices]
            placed.append(to_units @ sparse.vstack(alike, format="csr"))
    return tuple(placed)


def degrees_of_sums(spreads: Sequence[Spread], sizes: Sequence[Matrix]) -> Array:
    """For effects that each add up some contrasts, by the columns of each of `sizes`, whose sums are independent.

    A unit that is in several contrasts, as a control is in every cell, counts as having the same noise in all of them.
    So their standard deviations add. That is exact for contrasts that share all their weights, or no unit.
    """
    units, place = np.unique(np.concatenate([one.units for one in spreads]), return_inverse=True)
    deviations = np.sqrt(np.concatenate([one.variances for one in spreads]))
    lengths = np.concatenate([one.lengths for one in spreads])
    ratios = np.divide(lengths, deviations, out=np.zeros(len(lengths)), where=deviations > 0)
    starts = np.cumsum([0, *(len(one.units) for one in spreads)])
    by_unit = [sparse.csc_matrix((own, place, starts), (len(units), len(spreads))) for own in (deviations, ratios)]
    variances = rows = 0
    for own in sizes:
        deviation, ratio = (one @ own for one in by_unit)
        variances, rows = variances + deviation.multiply(deviation), rows + deviation.multiply(ratio)
    trace, square = np.ravel(variances.sum(axis=0)), squares(rows)  # type: ignore[attr-defined]
    return np.divide(trace**2, square, out=np.full(len(trace), np.inf), where=square > 0)
