"""The scores of a fit whose models count as fixed, because they were cross-fitted or are learners."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.matrices import Array
from ...inference.hats import MeanHat
from ...inference.scores import ResidualTerm, ScoreBlock
from .models import direction, functional, regression
from .nodes import Stored


def orthogonal_scores(influence: Stored) -> list[ScoreBlock]:
    fit = influence.fit
    if not fit.target.signed:  # such weights are not normalised
        plain = [_by_row(influence, block) for block in fit.blocks.items]
        return [replace(scores, plug_in=scores.influence) for scores in plain]
    mass, weighted_residual = np.sum([_side_sums(influence, block) for block in fit.blocks.items], axis=0)
    mass = np.where(mass == 0, np.inf, mass)
    return [_normalised(influence, block, mass, weighted_residual / mass) for block in fit.blocks.items]


def _by_row(influence: Stored, block: Stored) -> ScoreBlock:
    """m(W, γ) + α e − τ θ."""
    fit = influence.fit
    rows = block.rows
    gamma, at_points = regression(influence.estimator, block, fit.target)
    columns = []
    for quantity, theta in zip(fit.quantities, influence.values, strict=True):
        alpha = block.omega * direction(rows, fit.target, quantity)
        if quantity.arm is not None and not influence.estimator.uses_gamma:
            columns.append(alpha * (rows.outcome - theta))  # the weights are normalised
        else:
            columns.append(functional(rows, quantity, at_points) + alpha * (rows.outcome - gamma) - rows.share * theta)
    weight = rows.weight / fit.weights.sum()
    return ScoreBlock(rows.position, weight, np.column_stack(columns), target_share=rows.share)


def _side_sums(influence: Stored, block: Stored) -> list[Array]:
    """Σ w ω and Σ w ω e on each side."""
    rows = block.rows
    mass = rows.weight * block.omega
    residual = rows.outcome - regression(influence.estimator, block, influence.fit.target)[0]
    return [np.bincount(rows.side, part, len(influence.fit.weights)) for part in (mass, mass * residual)]


def _normalised(influence: Stored, block: Stored, mass: Array, shift: Array) -> ScoreBlock:
    """With γ shifted by its side's mean residual, the estimate is the mean of m alone."""
    fit = influence.fit
    rows = block.rows
    scores = _by_row(influence, block)
    gamma, at_points = regression(influence.estimator, block, fit.target)
    shifted = [value + shift[point.inputs.side] for value, point in zip(at_points, rows.points)]
    residual = rows.outcome - gamma - shift[rows.side]
    hat = MeanHat(rows.side, rows.weight * block.omega / mass[rows.side])
    everyone = slice(0, len(residual))
    terms = tuple(
        ResidualTerm(place, everyone, hat, block.omega * direction(rows, fit.target, quantity), residual)
        for place, quantity in enumerate(fit.quantities)
    )
    m = np.column_stack([functional(rows, quantity, shifted) for quantity in fit.quantities])
    plug_in = m - np.multiply.outer(rows.share, influence.values)
    recentred = plug_in + np.column_stack([term.loading * residual for term in terms])
    return replace(scores, plug_in=plug_in, terms=terms, recentring=recentred - scores.influence)
