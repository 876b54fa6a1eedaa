"""Errors that are correlated between rows which are near each other: in space (Conley), or in time (Driscoll–Kraay)."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..core.matrices import Array, Matrix, dense
from .covariance import Covariance
from .effects import Effects, InfluenceFunction
from .totals import Product, cross, membership

EARTH_RADIUS = 6371.0  # kilometres
PAIRS_AT_ONCE = 1_000_000
KERNELS = ("bartlett", "uniform")


@dataclass(frozen=True)
class Nearness:
    """`places` has a row for each position: its latitude and longitude, or the number of its period.

    It is None in a file without rows. `reach` is the cutoff, or the lags. `count` is the number of distinct places.
    """

    columns: tuple[str, ...]
    places: Array | None
    reach: float
    kernel: str
    count: int


@dataclass(frozen=True, eq=False)
class KernelCovariance(Covariance):
    """S'KS for HC0's scores S, with no factor for the sample's size."""

    pools_degrees = False
    nearness: Nearness = field(kw_only=True)

    @property
    def may_be_indefinite(self) -> bool:
        return True

    def has_draws(self, effects: Effects) -> bool:
        return False

    def share_of_pairs(self, positions: Array) -> float:
        """The kernel's mean over all pairs. About that share of the variance is lost to the estimate's own fit."""
        return float(self._from_rows(positions, np.full((len(positions), 1), 1 / len(positions)), cross)[0, 0])

    def _adds_up_by_block(self, source: InfluenceFunction) -> bool:
        return False

    def _from_rows(self, positions: Array, scores: Matrix, product: Product) -> Matrix:
        assert self.nearness.places is not None
        own = self.nearness.places[positions]
        keys, place = np.unique(own[:, 0] + 1j * own[:, -1], return_inverse=True)
        totals = dense(membership(place, len(keys)).T @ scores)
        smoothed = self._smoothed(np.column_stack([keys.real, keys.imag]), totals)
        if product is not cross:
            return np.einsum("ij,ij->j", totals, smoothed)
        matrix = totals.T @ smoothed
        return (matrix + matrix.T) / 2

    @abstractmethod
    def _smoothed(self, places: Array, totals: Array) -> Array:
        """K times the totals of some distinct places."""


class Conley(KernelCovariance):
    """Distances are along great circles. A tree finds the pairs within the cutoff, one patch at a time."""

    name = "conley"

    def _smoothed(self, places: Array, totals: Array) -> Array:
        from scipy.spatial import cKDTree

        latitude, longitude = np.radians(places).T
        ring = np.cos(latitude)
        points = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
        tree = cKDTree(points)
        angle = self.nearness.reach / EARTH_RADIUS
        chord = 2 * np.sin(angle / 2) if angle < np.pi else 3.0
        # In the tree's own order neighbours stay together, so every sixteenth tells how many pairs a patch has.
        order = tree.indices
        pairs = np.cumsum(tree.query_ball_point(points[order[::16]], chord, return_length=True)) * 16
        smoothed = np.empty_like(totals)
        for patch in np.split(order, 16 * (1 + np.flatnonzero(np.diff(pairs // PAIRS_AT_ONCE)))):
            found = cKDTree(points[patch]).sparse_distance_matrix(tree, chord, output_type="ndarray")
            weight = np.ones(len(found))
            if self.nearness.kernel == "bartlett":
                weight -= 2 / angle * np.arcsin(np.minimum(found["v"] / 2, 1))
            smoothed[patch] = sparse.coo_matrix((weight, (found["i"], found["j"])), (len(patch), len(points))) @ totals
        return smoothed


class DriscollKraay(KernelCovariance):
    """Newey and West's, of each period's total."""

    name = "driscoll-kraay"

    @property
    def degrees_of_freedom(self) -> float:
        return self.nearness.count - 1

    def _smoothed(self, places: Array, totals: Array) -> Array:
        from scipy.ndimage import convolve1d

        period = (places[:, 0] - places[0, 0]).astype(np.intp)
        every = np.zeros((period[-1] + 1, totals.shape[1]))
        every[period] = totals
        lags = np.abs(np.arange(-self.nearness.reach, self.nearness.reach + 1))
        weights = 1 - lags / (self.nearness.reach + 1) * (self.nearness.kernel == "bartlett")
        return np.asarray(convolve1d(every, weights, axis=0, mode="constant")[period])


def nearness_of(covariance: Covariance | None) -> Nearness | None:
    return covariance.nearness if isinstance(covariance, KernelCovariance) else None
