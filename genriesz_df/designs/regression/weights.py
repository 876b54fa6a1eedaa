"""The weights that a regression implies, as a fit: each coefficient is the weighted mean of α times the outcome."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core.blocks import Blocks, Deferred
from ...core.matrices import Array
from ...data.samples.moments import Scaling
from ...engine import Tally, step_between
from ...functionals import Target
from ...record.fit import (
    BalanceColumns,
    Fit,
    PredictedRows,
    RareEvents,
    WeightedRows,
    WeightSummary,
    outcome_rmse,
    weighted_moments,
)
from .absorption import Columns
from .layout import Layout, Prepared
from .system import System

ZERO = 1e-12


@dataclass(frozen=True)
class Coefficient:
    """`weights` is α, as a combination of the regression's columns. `column` is the treatment's, of the formula's."""

    name: str
    value: float
    weights: Array
    column: int


def implied_fit(
    system: System, ready: Prepared, layout: Layout, target: Target, own: Coefficient, residual: Array, outcome: int
) -> Fit:
    """Two arms are compared on the covariates. Without arms, α gives 1 for its own treatment, and 0 for all else."""
    info, before = layout.encoding.columns, ready.before
    width = layout.covariates.stop if target.arms else len(info.names)
    rows = system.blocks.map(partial(_weighted_rows, target, own.weights, width))
    asked = np.where(np.arange(width) < layout.covariates.stop, 0.0, np.nan)
    if not target.arms:
        asked[layout.among(layout.treatments)] = 0
        asked[own.column] = 1
    columns = BalanceColumns(
        names=info.names[:width],
        is_reference=info.reference[:width],
        is_covariate=np.arange(width) < layout.covariates.stop,
        before=replace(before, mean=before.mean[:, :width], scatter=before.scatter[:, :width]),
        after=Deferred(partial(weighted_moments, rows, 2, Scaling.identity(width))) if target.arms else None,
        asked_and_given=None if target.arms else Deferred(partial(_asked_and_given, asked, rows, system.total)),
    )
    square = float(system.products(own.weights, own.weights))
    predict = partial(_predicted_rows, target, own, width, residual, outcome, square)
    predictions = system.blocks.deferred_map(predict)
    return Fit(
        target=target,
        names=(own.name,),
        contrasts=np.array([[-1.0, 1.0]]) if target.arms else np.ones((1, 1)),
        columns=columns,
        models=(),
        weights=Deferred(partial(WeightSummary.of, rows, target, 0, 0)),
        outcome_rmse=Deferred(partial(outcome_rmse, predictions, before.weight)),
        rows=rows,
        predictions=predictions,
    )


def _weighted_rows(target: Target, weights: Array, width: int, block: Columns) -> WeightedRows:
    alpha = block.values @ weights
    alpha[np.abs(alpha) < ZERO * np.abs(alpha).max()] = 0  # or rounding would count some as negative
    omega = alpha * (2 * block.side - 1) if target.arms else alpha
    terms = block.terms if width == block.terms.shape[1] else block.terms[:, :width]
    return WeightedRows(block.position, block.weight, block.side, 1.0, omega, terms, block.cluster)


def _asked_and_given(asked: Array, rows: Blocks[WeightedRows], total: float) -> Array:
    return np.array([asked, rows.sum(lambda block: block.columns.T @ (block.weight * block.omega)) / total])


def _predicted_rows(
    target: Target, own: Coefficient, width: int, residual: Array, outcome: int, square: float, block: Columns
) -> PredictedRows:
    """The slope of α in its own treatment is its mean `square`."""
    observed = block.outcomes[:, outcome]
    gamma = observed - block.values @ residual
    by_arm = gamma[:, None] + own.value * (np.arange(len(target.arms)) - block.side[:, None])
    m_gamma = by_arm if target.arms else np.full((len(block), 1), own.value)
    m_alpha = np.full(m_gamma.shape, square / m_gamma.shape[1])
    return PredictedRows(_weighted_rows(target, own.weights, width, block), observed, gamma, by_arm, m_gamma, m_alpha)


def rare_events(system: System, sides: int, outcome: int) -> tuple[RareEvents, ...]:
    def tallies(block: Columns) -> tuple[Tally, ...]:
        return tuple(Tally.of(block.outcomes[block.of_side(side), outcome]) for side in range(sides))

    by_side = system.blocks.sum(tallies)
    if all(tally.counts is None for tally in by_side):
        return ()
    step = step_between(system.blocks.sum(lambda block: np.unique(block.outcomes[:, outcome])[:4].tolist()))
    return tuple(rare for side, tally in enumerate(by_side) for rare in tally.rare_events(side, step))


def variance_for_rare_events(fit: Fit) -> Array | None:
    binary = [rare for rare in fit.rare_events if rare.step]
    if not binary:
        return None
    assert fit.rows is not None
    sides = fit.target.sides
    squares = fit.rows.sum(lambda rows: np.bincount(rows.side, (rows.weight * rows.omega / fit.total) ** 2, sides))
    added = np.zeros(sides)
    for rare in binary:
        added[rare.arm] = rare.added_variance(1 / squares[rare.arm])
    return added
