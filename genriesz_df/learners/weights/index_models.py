"""Weights that are a function of a linear index, as balancing and the logit both give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.blocks import Span
from ...core.matrices import Array, times
from ...generators import Loss
from ...generators.losses import Quadratic
from ...record.fit import ModelReport
from ...samples.rows import Inputs, Rows
from ..base import Representer, Weights
from ..equations import BalanceEquation, WeightEquation
from ..layouts import Layout, constant_layout
from ..training import Training

BALANCING_WEIGHTS = "balancing weights"


@dataclass(frozen=True)
class IndexModel:
    """|α| = scale · loss′(φ'β), with the index held to its side's range in training if the weights could explode."""

    layout: Layout
    loss: Loss
    coefficients: Array
    spans: tuple[Span, ...]  # one, or one for each side where a fit covers several
    report: ModelReport
    equation: WeightEquation | None
    scale: float = 1.0

    def at(self, inputs: Inputs) -> tuple[Array, Array, Array]:
        """|α|, its slope in the index, and which rows' index was held."""
        index = times(self.layout.features(inputs), self.coefficients)
        held = self.clip(index, inputs.side)
        _, size, curvature = self.loss.derivatives(held)
        return self.scale * size, self.scale * curvature, np.abs(held - index) > 1e-9

    def clip(self, index: Array, side: Array | int = 0) -> Array:
        if len(self.spans) == 1:
            return clipped(self.loss, self.spans[0], index)
        low, high = np.array([(span.low, span.high) for span in self.spans]).T
        return np.clip(index, low[side], high[side])


def clipped(loss: Loss, span: Span, index: Array) -> Array:
    return index if np.isinf(loss.bounds[0]) else np.clip(index, span.low, span.high)


def constant_model(training: Training, arm: int) -> IndexModel:
    """Equal weights that add up to the target's, as an arm that is its own target has."""
    layout = constant_layout(arm)
    share = training.share(arm)
    equation = BalanceEquation(layout, np.array([[share**-0.5]]), points=(arm,), demand=np.ones(1))
    report = ModelReport(BALANCING_WEIGHTS, training.label(arm), columns=1, lam=0.0)
    return IndexModel(layout, Quadratic(), np.array([1 / share]), (Span(),), report, equation)


class IndexWeights(Representer):
    """One model for each arm, or one for all."""

    def __init__(self, models: tuple[IndexModel, ...]) -> None:
        self.models = models
        self.reports = tuple(model.report for model in models)
        equations = tuple(model.equation for model in models if model.equation is not None)
        self.equations = equations if len(equations) == len(models) else ()

    def predict(self, rows: Rows) -> Weights:
        omega, slope = np.zeros((2, len(rows)))
        omega_at = []
        own_clipped, other_clipped = np.zeros((2, len(rows)), dtype=bool)
        for model in self.models:
            layout = model.layout
            own = rows.of_side(layout.side)
            points = rows.points if layout.side is None else [rows.points[layout.side]]
            at_points = [model.at(point.inputs) for point in points]
            if layout.stays_put(rows, points[0]):
                size, curvature, is_held = (values[own] for values in at_points[0])
            else:
                size, curvature, is_held = model.at(rows.observed.of_rows(own))
            omega[own] = size
            slope[own] = curvature
            own_clipped[own] = is_held
            for point, (size, _, is_held) in zip(points, at_points):
                omega_at.append(size)
                other_clipped |= is_held & (rows.share * point.coefficient != 0)
        counts = int(np.count_nonzero(own_clipped)), int(np.count_nonzero(other_clipped))
        return Weights(omega, tuple(omega_at), slope, counts)
