"""What deleting a row, or a cluster, would do to a regression's residuals, without a refit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import sparse

from ..core.matrices import CHUNK_CELLS, Array, Matrix, dense, gram, leverages
from .totals import narrowed

# Which rows each cluster has, in the shape that batched products take.


@dataclass(frozen=True)
class ClusterRows:
    """For the clusters that occur, in the order of their codes: each has `sizes` rows of `order`, from `starts`."""

    order: Array
    starts: Array
    sizes: Array

    @classmethod
    def of(cls, cluster: Array) -> ClusterRows:
        order = np.argsort(cluster, kind="stable")
        starts = np.flatnonzero(np.diff(cluster[order], prepend=-1))
        return cls(order, starts, np.diff(starts, append=len(order)))

    def take(self, is_chosen: Array) -> ClusterRows:
        return ClusterRows(self.order, self.starts[is_chosen], self.sizes[is_chosen])

    def each(self) -> list[Array | slice]:
        return [as_slice(self.order[start : start + size]) for start, size in zip(self.starts, self.sizes)]

    def batches(self, width: int) -> Iterator[tuple[Array, Array, Array]]:
        """Clusters of like size: their places, a padded row of row numbers for each, and which of those are real."""
        sizes = self.sizes
        padded = np.where(sizes <= 8, sizes, np.ceil(1.25 ** np.ceil(np.log(sizes) / np.log(1.25))).astype(int))
        for size in np.unique(padded):
            chosen = np.flatnonzero(padded == size)
            count = min(len(chosen), 1 + len(chosen) * size * width // CHUNK_CELLS)
            for places in np.array_split(chosen, count):
                real = np.arange(size) < sizes[places, None]
                yield places, self.order[np.where(real, self.starts[places, None] + np.arange(size), 0)], real


def as_slice(rows: Array) -> Array | slice:
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows


# Deleting a cluster. With H_g its share of the whitened Hessian, (I − H_g)^−power = I + H_g g(H_g), and the solve is
# g(H_g) times a vector. A polynomial gives that for all clusters at once, from products with H_g alone. The few whose
# leverage is near one take their spectrum.


SATURATED = 1e-8  # 1 − h below this: the row or cluster has a coefficient of its own
HEAVY = 0.9  # leverage, above which the polynomial would be long
PRECISION = 1e-11
LARGE_CLUSTER = 96  # rows
MANY_LEVELS = 100  # in one cluster, whose dummies are then never made dense


def _growth(leverage: Array, power: float) -> Array:
    leverage = np.maximum(leverage, 1e-300)
    return np.expm1(-power * np.log1p(-leverage)) / leverage


def _by_polynomial(times: Callable[[Array], Array], right: Array, power: float, bound: float) -> Array:
    """Chebyshev's approximation to g on [0, bound], by its three-term recurrence."""
    bound = max(bound, PRECISION)
    degree = max(1, int(np.log(PRECISION) / np.log(bound / (1 + np.sqrt(1 - bound)) ** 2)))
    coefficients = chebyshev.Chebyshev.interpolate(partial(_growth, power=power), degree, domain=[0, bound]).coef
    previous, current = right, 2 / bound * times(right) - right
    total = coefficients[0] * previous + coefficients[1] * current
    for coefficient in coefficients[2:]:
        previous, current = current, 4 / bound * times(current) - 2 * current - previous
        total += coefficient * current
    return total


def _by_spectrum(values: Array, directions: Array, right: Array, power: float) -> tuple[Array, bool]:
    """`directions` has a row for each of the `values`. In any others the leverage is zero, where g is the power."""
    is_saturated = 1 - values <= SATURATED
    growth = np.where(is_saturated, 0.0, _growth(np.where(is_saturated, 0.0, values), power))
    return power * right + directions.T @ ((growth - power) * (directions @ right)), bool(is_saturated.any())


def _by_lanczos(whitened: Array, dummies: Matrix, mass: Array, pull: Array, power: float) -> tuple[Array, bool]:
    """The spectrum in the Krylov space of the pull. A year that holds many workers has few distinct leverages."""

    def on_rows(vector: Array) -> Array:
        return whitened @ vector[: whitened.shape[1]] + dummies @ vector[whitened.shape[1] :]

    def on_columns(vector: Array) -> Array:
        return np.append(whitened.T @ vector, dummies.T @ vector)

    right = on_columns(pull)
    basis, images = np.zeros((2, 0, len(right)))
    step, solved, is_singular = right, np.zeros(len(right)), False
    while np.linalg.norm(step) > (PRECISION if len(basis) else 0) and len(basis) < len(right):
        basis = np.vstack([basis, step / np.linalg.norm(step)])
        images = np.vstack([images, on_columns(mass * on_rows(basis[-1]))])
        values, vectors = np.linalg.eigh(basis @ images.T)
        before = solved
        solved, is_singular = _by_spectrum(values, vectors.T @ basis, right, power)
        if np.linalg.norm(solved - before) <= PRECISION * np.linalg.norm(solved):
            break
        step = images[-1]
        for _ in range(2):  # once leaves rounding error, which grows
            step = step - basis.T @ (basis @ step)
    return on_rows(solved), is_singular


def deletion_from_shares(shares: Array, right: Array, power: float) -> tuple[Array, Array]:
    """The solve for a stack of H_g, and which of them are singular."""
    bounds = np.sqrt(np.einsum("gij,gij->g", shares, shares))
    is_light = bounds <= HEAVY
    light = shares if is_light.all() else shares[is_light]
    solved, is_singular = np.empty_like(right), np.zeros(len(right), dtype=bool)
    solved[is_light] = _by_polynomial(
        partial(np.einsum, "gij,gj->gi", light), right[is_light], power, bounds[is_light].max(initial=0)
    )
    for place in np.flatnonzero(~is_light):
        values, vectors = np.linalg.eigh(shares[place])
        solved[place], is_singular[place] = _by_spectrum(values, vectors.T, right[place], power)
    return solved, is_singular


class ClusterColumns:
    """The whitened features with a separate set of columns for each cluster, and one column for each of its levels.

    `mass` is each row's weight in the regression. A level that lies within one cluster is left out: its residuals add
    up to zero, and the other columns are orthogonal to it.
    """

    def __init__(self, whitened: Array, level: Array | None, unit: Array | None, mass: Array, cluster: Array) -> None:
        self.mass = mass
        self.cluster, distinct = pd.factorize(cluster)
        self.whitened = whitened
        self.cell = np.zeros(len(mass), dtype=np.intp)
        self.unit = np.zeros(len(mass))
        self.bound = np.zeros(len(distinct))
        self.bound += np.bincount(self.cluster, mass * np.einsum("ij,ij->i", whitened, whitened), len(distinct))
        self.own_levels = np.zeros(len(distinct), dtype=bool)
        if level is not None and unit is not None:
            self.cell, cells = pd.factorize(level.astype(np.int64) * len(distinct) + self.cluster)
            share = np.bincount(self.cell, mass * unit**2)
            is_nested = 1 - share <= SATURATED
            self.unit = np.where(is_nested[self.cell], 0.0, unit)
            self.own_levels[cells[is_nested] % len(distinct)] = True
            largest = np.zeros(len(distinct))
            np.maximum.at(largest, cells % len(distinct), np.where(is_nested, 0.0, share))
            self.bound += largest

    def shift(self, pull: Array, power: float) -> tuple[Array, Array]:
        """φ' g(H_g) Σ_g pull · φ for each row, and whether its cluster is singular."""
        is_heavy = self.bound > HEAVY
        shift = np.zeros(len(pull))
        if not is_heavy.all():
            matrix = self._matrix()
            transposed = matrix.T
            light = matrix @ (transposed @ (pull * ~is_heavy[self.cluster]))
            bound = self.bound[~is_heavy].max()
            shift = _by_polynomial(lambda own: matrix @ (transposed @ (self.mass * own)), light, power, bound)
        is_saturated = self.own_levels.copy()
        heavy_rows = np.flatnonzero(is_heavy[self.cluster])
        heavy_rows = heavy_rows[np.argsort(self.cluster[heavy_rows], kind="stable")]
        for rows in np.split(heavy_rows, np.flatnonzero(np.diff(self.cluster[heavy_rows])) + 1):
            if len(rows):
                shift[rows], has_own_column = self._exactly(rows, pull[rows], power)
                is_saturated[self.cluster[rows[0]]] |= has_own_column
        return shift, is_saturated[self.cluster]

    def _matrix(self) -> Matrix:
        rows, width = self.whitened.shape
        data = np.empty((rows, width + 1))
        data[:, :width] = self.whitened
        data[:, width] = self.unit
        first_cell = len(self.bound) * width
        columns = first_cell + int(self.cell.max(initial=0)) + 1
        kind = np.int32 if max(columns, data.size) < 2**31 else np.int64
        places = (self.cluster * width).astype(kind)[:, None] + np.arange(width + 1, dtype=kind)
        places[:, width] = first_cell + self.cell
        return sparse.csr_matrix(
            (data.ravel(), places.ravel(), np.arange(rows + 1, dtype=kind) * (width + 1)), (rows, columns)
        )

    def _exactly(self, rows: Array, pull: Array, power: float) -> tuple[Array, bool]:
        cell = pd.factorize(self.cell[rows])[0]
        dummies = sparse.csr_matrix((self.unit[rows], cell, np.arange(len(rows) + 1)))
        if dummies.shape[1] > MANY_LEVELS:
            return _by_lanczos(self.whitened[rows], dummies, self.mass[rows], pull, power)
        features = np.hstack([self.whitened[rows], dummies.toarray()])
        _, singular, directions = np.linalg.svd(features * np.sqrt(self.mass[rows])[:, None], full_matrices=False)
        solved, is_singular = _by_spectrum(singular**2, directions, features.T @ pull, power)
        return features @ solved, is_singular


@dataclass(frozen=True)
class Leverage:
    """A regression on one block: H = Σ weight · curvature · φφ' (plus any penalty) and root root' = H⁻¹.

    The curvature weights the residuals in the normal equations, unless the regression `has_link`: then it is the
    slope of the fitted mean. With absorbed levels, the features are taken within each row's `level`, whose own column
    has the entry `level_root` once whitened. `category_root` is the root with no penalty on categories.
    """

    features: Matrix
    root: Array
    weight: Array
    curvature: Array | float
    has_link: bool = False
    level: Array | None = None
    level_root: Array | None = None
    category_root: Array | None = None

    @property
    def leverage(self) -> Array:
        """Kept for the terms that share this hat. Before Python 3.12, `cached_property` would make threads queue."""
        known: dict[str, Array] = vars(self)
        if "_leverage" not in known:
            known["_leverage"] = self._find_leverage()
        return known["_leverage"]

    def _find_leverage(self) -> Array:
        mass = self.weight * self.curvature
        of_features = leverages(self.features, self.root, mass)
        return of_features if self.level_root is None else of_features + mass * self.level_root**2

    def without_own_row(self, loading: Array, power: float) -> Array:
        """The loading over (1 − h)^power, and zero where h = 1, as the pseudo-inverse has it."""
        slack = 1 - self.leverage
        return np.divide(loading, np.abs(slack) ** power, out=np.zeros(len(slack)), where=slack > SATURATED)

    def without_own_cluster(self, loading: Array, cluster: Array, power: float = 1.0) -> Array:
        """The loading with (I − H_gg)^−power moved onto it from the residuals, which keeps each cluster's total.

        It does not depend on the response, so one solve serves every outcome.
        """
        moment = self.curvature * loading if self.has_link else loading
        shift = self.cluster_shift(cluster, moment, power)[0]
        if self.category_root is not None:
            # Leaving a cluster out takes its own effects with it. Their penalty would pass for others' evidence.
            own, has_own_effects = replace(self, root=self.category_root).cluster_shift(cluster, moment, power)
            shift = np.where(has_own_effects, own, shift)
        return loading + (shift if self.has_link else self.curvature * shift)

    def singular_clusters(self, cluster: Array) -> int:
        return len(np.unique(cluster[self.cluster_shift(cluster, np.zeros(len(cluster)))[1]]))

    def cluster_shift(self, cluster: Array, moment: Array, power: float = 1.0) -> tuple[Array, Array]:
        """φ' g(H_g) Σ_g weight · moment · φ for each row, and whether its cluster has a singular I − H_gg.

        With moment = curvature · residual, adding this to the residuals gives (I − H_gg)^−power times them.
        """
        shift, is_singular = np.zeros(len(cluster)), np.zeros(len(cluster), dtype=bool)
        mass = np.broadcast_to(self.weight * self.curvature, len(cluster))
        pull = self.weight * moment
        cluster = narrowed(cluster)
        sizes = np.bincount(cluster)
        width = self.root.shape[1]
        is_large = (sizes > max(width, LARGE_CLUSTER)) & (self.level is None)
        if is_large.any():  # whose H_g is worth forming
            large = ClusterRows.of(cluster).take(is_large[sizes > 0]).each()
            step = max(1, CHUNK_CELLS // 8 // len(self.root) ** 2)
            for first in range(0, len(large), step):
                self._shift_large(large[first : first + step], mass, pull, power, shift, is_singular)
        if is_large[sizes > 0].all():
            return shift, is_singular
        chunk = np.where(is_large, -1, np.cumsum(sizes * ~is_large) * (width + 1) // (CHUNK_CELLS // 4))
        for number in np.unique(chunk[~is_large & (sizes > 0)]):
            rows = as_slice(np.flatnonzero(chunk[cluster] == number))
            columns = ClusterColumns(
                whitened=dense(self.features[rows] @ self.root),
                level=None if self.level is None else self.level[rows],
                unit=None if self.level_root is None else self.level_root[rows],
                mass=mass[rows],
                cluster=cluster[rows],
            )
            shift[rows], is_singular[rows] = columns.shift(pull[rows], power)
        return shift, is_singular

    def _shift_large(
        self, clusters: list[Array | slice], mass: Array, pull: Array, power: float, shift: Array, is_singular: Array
    ) -> None:
        """Fills in their rows of `shift` and `is_singular`."""
        parts = [(self.features[own], own) for own in clusters]
        grams, totals = zip(*((gram(part, mass[own]), part.T @ pull[own]) for part, own in parts))
        shares = self.root.T @ np.array(grams) @ self.root
        solved, singular = deletion_from_shares(shares, np.array(totals) @ self.root, power)
        for (part, own), coefficients, flag in zip(parts, solved @ self.root.T, singular):
            shift[own], is_singular[own] = part @ coefficients, flag


@dataclass(frozen=True)
class MeanLeverage:
    """A weighted mean in each `group`, taken after the models were fitted. `mass` is a row's share in its mean."""

    group: Array
    mass: Array

    def without_own_row(self, loading: Array, power: float) -> Array:
        return loading

    def as_regression(self) -> Leverage:
        rows = len(self.group)
        return Leverage(
            np.zeros((rows, 0)), np.zeros((0, 0)), self.mass, 1.0, level=self.group, level_root=np.ones(rows)
        )

    def without_own_cluster(self, loading: Array, cluster: Array, power: float = 1.0) -> Array:
        cell = cluster.astype(np.intp) * (int(self.group.max(initial=0)) + 1) + self.group
        return loading * (1 + cluster_deletion(cell, self.mass, power))


def cluster_deletion(cluster: Array, mass: Array, power: float = 1.0) -> Array:
    """How much a row's distance from a mean grows when its cluster is left out. `mass` is its share in that mean."""
    cluster = narrowed(cluster)
    return growth_without(np.bincount(cluster, mass), power)[cluster]


def growth_without(share: Array, power: float = 1.0) -> Array:
    """The same for a cluster that has this share in the mean."""
    growth = np.divide(share, 1 - share, out=np.zeros(len(share)), where=np.abs(1 - share) > SATURATED)
    return growth if power == 1 else np.abs(1 + growth) ** power - 1
