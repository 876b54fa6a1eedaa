"""Finite approximations to a Gaussian kernel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.checks import check_count, check_flag, check_number
from ..core.matrices import Array
from .base import Basis, Examples, FeatureMap, Scaler, distance_scaler, distinct_rows


def squared_distances(left: Array, right: Array) -> Array:
    distances = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1)
    distances -= 2 * left @ right.T
    return np.maximum(distances, 0, out=distances)


@dataclass(frozen=True)
class _Kernel(Basis):
    n_features: int = 100
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        check_count("n_features", self.n_features)
        if self.bandwidth is not None:
            check_number("bandwidth", self.bandwidth)

    def _width(self, scaled: Array, random: np.random.Generator) -> float:
        if self.bandwidth is not None:
            return self.bandwidth
        points = distinct_rows(scaled, 300, random)
        distances = squared_distances(points, points)[np.triu_indices(len(points), 1)]
        return float(np.sqrt(np.median(distances))) if len(distances) else 1.0


@dataclass(frozen=True)
class RandomFourier(_Kernel):
    """The columns, and `n_features` random cosines of them.

    `bandwidth` is in standard deviations, and defaults to the median distance between rows.
    """

    def _fit(self, examples: Examples) -> FeatureMap:
        random = np.random.default_rng(examples.seed)
        scaler = distance_scaler(examples)
        width = self._width(scaler(examples.columns), random)
        frequencies = random.normal(size=(len(examples.names), self.n_features)) / width
        phases = random.uniform(0, 2 * np.pi, self.n_features)
        return FeatureMap(partial(_of_scaled, partial(_cosines, frequencies, phases), scaler, True))


@dataclass(frozen=True)
class Nystroem(_Kernel):
    """The columns, and a Gaussian kernel's features at `n_features` training rows.

    `bandwidth` is in standard deviations, and defaults to the median distance between rows. With `rkhs`, the
    features are the kernel's alone, and the l2 penalty is the norm of its Hilbert space.
    """

    rkhs: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("rkhs", self.rkhs)

    def __repr__(self) -> str:
        rkhs = ", rkhs=True" if self.rkhs else ""
        return f"Nystroem(n_features={self.n_features!r}, bandwidth={self.bandwidth!r}{rkhs})"

    def _fit(self, examples: Examples) -> FeatureMap:
        random = np.random.default_rng(examples.seed)
        scaler = distance_scaler(examples)
        scaled = scaler(examples.columns)
        width = self._width(scaled, random)
        kernel = nystroem_map(distinct_rows(scaled, self.n_features, random), width)
        return FeatureMap(partial(_of_scaled, kernel, scaler, not self.rkhs), keep_scale=self.rkhs)


def _of_scaled(features: Callable[[Array], Array], scaler: Scaler, with_columns: bool, rows: Array) -> Array:
    return np.hstack([rows, features(scaler(rows))]) if with_columns else features(scaler(rows))


def _cosines(frequencies: Array, phases: Array, points: Array) -> Array:
    return np.cos(points @ frequencies + phases)


def _gaussian(centres: Array, width: float, root: Array | None, points: Array) -> Array:
    kernel = np.exp(-squared_distances(points, centres) / (2 * width**2))
    return kernel if root is None else kernel @ root


def nystroem_map(centres: Array, width: float) -> Callable[[Array], Array]:
    values, vectors = np.linalg.eigh(_gaussian(centres, width, None, centres))
    kept = values > 1e-8 * values[-1]
    # The symmetric root gives features of like spread, so scaling them keeps the kernel's smoothness.
    root = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
    return partial(_gaussian, centres, width, root)
