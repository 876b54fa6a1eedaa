"""A stored piece of a study, as a `Fit`."""

from __future__ import annotations

import numpy as np

from ...core.blocks import Blocks
from ...core.deferred import Deferred
from ...core.matrices import Array
from ...functionals import Target
from ...record.fit import BalanceColumns, Fit, ModelReport
from ...record.rows import PredictedRows, WeightedRows
from ...record.summaries import WeightSummary, outcome_rmse, weighted_moments
from ...samples.moments import Moments, Scaling
from .effects import Sources
from .models import direction, functional, sign
from .nodes import Stored


def read_fit(piece: Stored, sources: Sources, is_instrument: bool) -> Fit:
    cell = piece.cell
    debiased = [split.get("ARW", split["RW"]) for split in cell.estimates]
    first_effects = [piece.contrasts[0] @ estimate.values for estimate in debiased]
    fit = cell.fits[int(np.argsort(first_effects)[(len(debiased) - 1) // 2])]
    target = Target(
        arms=fit.target.arms,
        population=fit.target.population,
        signed=fit.target.signed,
        differentiates=fit.target.differentiates,
        is_instrument=is_instrument,
    )
    predictions = Blocks(_predicted_rows(fit, block) for block in fit.blocks.items)
    rows = Blocks(block.rows for block in predictions.items)
    # A row's flag is 1 if its own weight was clipped, plus 2 if a counterfactual's was.
    flags = np.concatenate([block.clipped for block in fit.blocks.items])
    summary = WeightSummary.of(rows, target, int(np.count_nonzero(flags & 1)), int(np.count_nonzero(flags & 2)))
    has_folds = fit.cross_fitted and fit.blocks.items[0].rows.fold is not None
    return Fit(
        target=target,
        names=piece.names,
        contrasts=piece.contrasts,
        columns=_balance_columns(cell, fit, rows),
        models=tuple(_model_report(report) for split in cell.fits for report in split.reports),
        weights=Deferred.of(summary),
        outcome_rmse=Deferred.of(outcome_rmse(predictions, fit.weights)),
        rows=rows,
        predictions=predictions,
        scores=sources.scores(debiased[0].influence),
        is_cross_fitted=fit.cross_fitted,
        folds=tuple(map(_folds, cell.fits)) if has_folds else (),
        label=piece.label,
        group=piece.group,
        period=piece.period,
    )


def _predicted_rows(fit: Stored, block: Stored) -> PredictedRows:
    rows = block.rows
    alpha_at = [omega * sign(fit.target, point.inputs.side) for omega, point in zip(block.omega_at, rows.points)]
    weighted = WeightedRows(
        position=rows.position,
        weight=rows.weight,
        side=rows.side,
        share=rows.share,
        omega=block.omega,
        columns=block.terms,
        fold=rows.fold if fit.cross_fitted else None,
    )
    return PredictedRows(
        rows=weighted,
        outcome=rows.outcome,
        gamma=block.gamma,
        gamma_by_arm=np.column_stack(block.gamma_at) if fit.target.arms else np.empty((len(weighted), 0)),
        m_gamma=np.column_stack([functional(rows, quantity, block.gamma_at) for quantity in fit.quantities]),
        m_alpha=np.column_stack([functional(rows, quantity, alpha_at) for quantity in fit.quantities]),
    )


def _balance_columns(cell: Stored, fit: Stored, rows: Blocks[WeightedRows]) -> BalanceColumns:
    moments = cell.moments
    scaling = Scaling(shift=cell.scaling.shift, scale=cell.scaling.scale)
    arms = len(fit.target.arms)
    return BalanceColumns(
        names=cell.columns.names,
        is_reference=cell.columns.reference,
        is_covariate=cell.covariates,
        before=Moments(moments.count, moments.weight, moments.squared_weight, moments.mean, moments.scatter),
        after=Deferred.of(weighted_moments(rows, arms, scaling)) if arms else None,
        supply=None if arms else Deferred.of(_supply(fit, scaling)),
    )


def _supply(fit: Stored, scaling: Scaling) -> Array | None:
    """What m asks of each column, and what the weights give. None if the points hold only a basis's features."""
    sums = np.zeros((2, len(scaling.scale)))
    for block in fit.blocks.items:
        rows = block.rows
        if block.terms.shape != rows.observed.terms.shape:
            return None
        sums[0] += sum(point.inputs.terms.T @ (rows.weight * point.coefficient) for point in rows.points)
        sums[1] += block.terms.T @ (rows.weight * block.omega * direction(rows, fit.target, fit.quantities[0]))
    means = sums / fit.weights.sum()
    return means * scaling.scale + np.outer(means[:, 0], scaling.shift)


def _model_report(report: Stored) -> ModelReport:
    return ModelReport(
        model=report.model,
        arm=report.arm,
        columns=int(report.columns),
        lam=float(report.lam),
        iterations=int(report.iterations),
        violation=float(report.violation),
        dropped=tuple(report.dropped),
    )


def _folds(fit: Stored) -> tuple[Array, Array]:
    blocks = [block.rows for block in fit.blocks.items]
    return np.concatenate([rows.position for rows in blocks]), np.concatenate([rows.fold for rows in blocks])
