"""The features among which basis="auto" chooses for the representer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...bases import Basis, Examples, FeatureMap
from ...bases.base import Scaler, distinct_rows
from ...bases.kernels import nystroem_map
from ...core.matrices import Array
from .ridge import strongest
from .splines import Curves, explained

SPLINE, KERNEL = "auto spline ", "auto kernel "
CURVED_COLUMNS = 8
BENDS = 3


@dataclass(frozen=True)
class AutoBasis(Basis):
    """The columns, splines of those that bear on the treatment, and a kernel that leans on those. Blind to outcomes."""

    def _label(self) -> str:
        return "auto"

    def _fit(self, examples: Examples) -> FeatureMap:
        scaler, share = Scaler.fit(examples.columns, examples.weight), examples.weight / examples.weight.sum()
        scaled = scaler(examples.columns)
        relevance, curvature = _bearing(scaled, examples.treatment, share)
        curves = Curves.fit(scaled, share, strongest(curvature, CURVED_COLUMNS), BENDS)
        scales = np.sqrt(relevance / relevance.sum())
        count = int(np.clip(2 * np.sqrt(len(scaled)), 10, 150))
        centres = distinct_rows(scaled, count, np.random.default_rng(examples.seed))
        kernel = nystroem_map(centres * scales, 1.0)
        names = (
            *examples.names,
            *(f"{SPLINE}{number}" for number in range(sum(curves.widths))),
            *(f"{KERNEL}{number}" for number in range(len(centres))),
        )
        return FeatureMap(partial(_features, scaler, curves, kernel, scales), names)


def _features(scaler: Scaler, curves: Curves, kernel: Callable[[Array], Array], scales: Array, rows: Array) -> Array:
    points = scaler(rows)
    return np.hstack([points, curves(points), kernel(points * scales)])


def _bearing(columns: Array, treatment: Array, share: Array) -> tuple[Array, Array]:
    """How much each column tells of the treatment, and how much of that a line misses, if it is more than chance."""
    chance = share @ share
    line, curve = np.zeros((2, columns.shape[1]))
    for response in Scaler.fit(treatment, share)(treatment).T:
        line, curve = np.maximum((line, curve), explained(columns, response, share))
    is_treatment = line > 1 - 1e-9  # a continuous treatment is itself a column
    relevance = np.sqrt(np.where(is_treatment, 0, line + curve) + chance)
    relevance[is_treatment] = max(relevance.max(), relevance.sum() / 3)
    return relevance, np.where(is_treatment, 1.0, curve * (curve > 5 * chance))


def candidates(names: Sequence[str]) -> list[Array]:
    """The sets of features to compare, simplest first, each as a mask of the features that it leaves out."""
    spline, kernel = (np.array([name.startswith(kind) for name in names]) for kind in (SPLINE, KERNEL))
    return [spline | kernel] + [kernel] * bool(spline.any()) + [np.zeros_like(kernel)] * bool(kernel.any())
