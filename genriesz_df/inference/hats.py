"""What deleting a row, or a cluster, would do to a regression's residuals, without a refit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.matrices import CHUNK_CELLS, Array, Matrix, dense, gram, leverages
from .cluster_powers import SATURATED, ClusterColumns
from .cluster_rows import ClusterRows, as_slice
from .totals import narrowed


@dataclass(frozen=True)
class Hat:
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
        return loading * np.where(slack > SATURATED, np.maximum(slack, SATURATED) ** -power, 0.0)

    def without_own_cluster(self, loading: Array, cluster: Array, power: float = 1.0) -> Array:
        """The loading with (I − H_gg)^−power moved onto it from the residuals, which keeps each cluster's total.

        It does not depend on the response, so one solve serves every outcome.
        """
        moment = self.curvature * loading if self.has_link else loading
        is_plain = power == 1 and self.level is None
        shift = self.cluster_shift(cluster, moment)[0] if is_plain else self._powered_shift(cluster, moment, power)[0]
        if self.category_root is not None:
            # Leaving a cluster out takes its own effects with it. Their penalty would pass for others' evidence.
            own, has_own_effects = replace(self, root=self.category_root)._powered_shift(cluster, moment, power)
            shift = np.where(has_own_effects, own, shift)
        return loading + (shift if self.has_link else self.curvature * shift)

    def singular_clusters(self, cluster: Array) -> int:
        if self.level is None:
            return self.cluster_shift(cluster, np.zeros(len(cluster)))[1]
        return len(np.unique(cluster[self._powered_shift(cluster, np.zeros(len(cluster)), 1.0)[1]]))

    def _powered_shift(self, cluster: Array, moment: Array, power: float) -> tuple[Array, Array]:
        """As `cluster_shift` for any power, and which rows' clusters are singular. In chunks of whole clusters."""
        shift = np.zeros(len(cluster))
        is_singular = np.zeros(len(cluster), dtype=bool)
        mass = np.broadcast_to(self.weight * self.curvature, len(cluster))
        pull = self.weight * moment
        cluster = narrowed(cluster)
        rows_before = np.cumsum(np.bincount(cluster))
        chunk = (rows_before * (self.root.shape[1] + 1) // (CHUNK_CELLS // 4))[cluster]
        for number in np.flatnonzero(np.bincount(chunk)):
            rows = as_slice(np.flatnonzero(chunk == number))
            columns = ClusterColumns(
                whitened=dense(self.features[rows] @ self.root),
                level=None if self.level is None else self.level[rows],
                unit=None if self.level_root is None else self.level_root[rows],
                mass=mass[rows],
                cluster=cluster[rows],
            )
            shift[rows], is_singular[rows] = columns.shift(pull[rows], power)
        return shift, is_singular

    def cluster_shift(self, cluster: Array, moment: Array) -> tuple[Array, int]:
        """φ'(H − H_g)⁺ Σ_g weight · moment · φ for each row, and the number of clusters with a singular I − H_gg.

        With moment = curvature · residual, adding this to the residuals gives (I − H_gg)⁺ times them.
        """
        shift = np.zeros(len(cluster))
        singular = 0
        if not len(cluster):
            return shift, singular
        clusters = ClusterRows.of(cluster)
        mass = np.broadcast_to(self.weight * self.curvature, len(cluster))
        pull = self.weight * moment
        width = self.root.shape[1]
        is_large = clusters.sizes > max(width, 96)
        large = clusters.take(is_large).each()
        step = max(1, CHUNK_CELLS // 8 // len(self.root) ** 2)
        for first in range(0, len(large), step):
            singular += self._large_clusters(large[first : first + step], mass, pull, shift)
        for _, rows, real in clusters.take(~is_large).batches(width):
            whitened = dense(self.features[rows.ravel()] @ self.root).reshape(*rows.shape, width)
            moved, count = _small_clusters(whitened, mass[rows] * real, pull[rows] * real)
            shift[rows[real]] = moved[real]
            singular += count
        return shift, singular

    def _large_clusters(self, clusters: list[Array | slice], mass: Array, pull: Array, shift: Array) -> int:
        """In the columns' dimension (Woodbury), so that no matrix is a cluster's size squared. Fills in `shift`."""
        parts = [(self.features[own], own) for own in clusters]
        grams, totals = zip(*((gram(part, mass[own]), part.T @ pull[own]) for part, own in parts))
        solved, singular = solve_complement(self.root.T @ np.array(grams) @ self.root, np.array(totals) @ self.root)
        for (part, own), coefficients in zip(parts, solved @ self.root.T):
            shift[own] = part @ coefficients
        return singular


@dataclass(frozen=True)
class MeanHat:
    """A weighted mean in each `group`, taken after the models were fitted. `mass` is a row's share in its mean."""

    group: Array
    mass: Array

    def without_own_row(self, loading: Array, power: float) -> Array:
        return loading

    def as_regression(self) -> Hat:
        rows = len(self.group)
        return Hat(np.zeros((rows, 0)), np.zeros((0, 0)), self.mass, 1.0, level=self.group, level_root=np.ones(rows))

    def without_own_cluster(self, loading: Array, cluster: Array, power: float = 1.0) -> Array:
        cell = cluster.astype(np.intp) * (int(self.group.max(initial=0)) + 1) + self.group
        return loading * (1 + cluster_deletion(cell, self.mass, power))


def cluster_deletion(cluster: Array, mass: Array, power: float = 1.0) -> Array:
    """How much a row's distance from a mean grows when its cluster is left out. `mass` is its share in that mean."""
    cluster = narrowed(cluster)
    growth = growth_without(np.bincount(cluster, mass))[cluster]
    return growth if power == 1 else np.abs(1 + growth) ** power - 1


def growth_without(share: Array) -> Array:
    """The same for a cluster that has this share in the mean."""
    return np.divide(share, 1 - share, out=np.zeros(len(share)), where=np.abs(1 - share) > SATURATED)


def _small_clusters(whitened: Array, mass: Array, pull: Array) -> tuple[Array, int]:
    rooted = whitened * np.sqrt(mass)[:, :, None]
    total = (pull[:, None, :] @ whitened)[:, 0]
    transposed = rooted.transpose(0, 2, 1)
    if whitened.shape[2] <= whitened.shape[1]:
        solved, singular = solve_complement(transposed @ rooted, total)
    else:
        inner, singular = solve_complement(rooted @ transposed, (rooted @ total[:, :, None])[:, :, 0], at_one=-1.0)
        solved = total + (transposed @ inner[:, :, None])[:, :, 0]
    return (whitened @ solved[:, :, None])[:, :, 0], singular


def solve_complement(shares: Array, right: Array, at_one: float = 0.0) -> tuple[Array, int]:
    """(I − share)⁺ right for a stack of symmetric shares; `at_one` stands for 1 / (1 − λ) where λ = 1."""
    solved = np.empty_like(right)
    regular = np.einsum("gij,gij->g", shares, shares) < 0.99  # which bounds the largest eigenvalue
    if regular.any():
        solved[regular] = np.linalg.solve(np.eye(shares.shape[1]) - shares[regular], right[regular][:, :, None])[
            :, :, 0
        ]
    if regular.all():
        return solved, 0
    values, vectors = np.linalg.eigh(shares[~regular])
    saturated = 1 - values <= SATURATED
    factors = np.where(saturated, at_one, 1 / np.maximum(1 - values, SATURATED))
    solved[~regular] = np.einsum("gij,gj->gi", vectors, factors * np.einsum("gij,gi->gj", vectors, right[~regular]))
    return solved, int(saturated.any(axis=1).sum())
