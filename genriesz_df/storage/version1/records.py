"""Stored results, as records."""

from __future__ import annotations

import re
import zipfile
from dataclasses import replace

import numpy as np

from ... import messages
from ...core.blocks import Blocks, Deferred
from ...core.matrices import Array
from ...data.frames.rows import DroppedRows, RowMap
from ...data.samples.moments import Moments, Scaling
from ...functionals import Target
from ...inference.choices import covariance_of
from ...inference.covariance import Clustering
from ...inference.effects import Estimates
from ...record.fit import (
    BalanceColumns,
    Fit,
    ModelReport,
    PredictedRows,
    WeightedRows,
    WeightSummary,
    outcome_rmse,
    weighted_moments,
)
from ...record.record import Description, Record, RowAccount, Specification, used_positions
from ...record.timing import Aggregation, CohortPeriod, Timing
from ..upgrades import with_keys
from .models import Stored, direction, functional, read_root, sign
from .scores import Sources

# A stored piece of a study, as a `Fit`.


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
        target_weight=rows.share,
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
        asked_and_given=None if arms else Deferred.of(_asked_and_given(fit, scaling)),
    )


def _asked_and_given(fit: Stored, scaling: Scaling) -> Array | None:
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


# Release 0.1.0 kept some facts only in its messages, whose words can no longer change.
LEFT_OUT = "overlap='drop' left out "
TRIM = "trim="
OF_ESTIMATOR = re.compile("^With cross-fitting|^The first stage|negative").search


def read(archive: zipfile.ZipFile) -> tuple[list[Record], bool]:
    root = read_root(archive)
    is_family = root.tag == "result_set"
    return [with_keys(_result(result)) for result in (root.results if is_family else [root])], is_family


def _result(result: Stored) -> Record:
    record = _record(result.record)
    if result.tag == "weighting":
        return replace(record, estimator="RW")
    sampling = result.sampling
    clusterings = tuple(Clustering(way.name, way.codes, way.count) for way in sampling.clusterings)
    aggregation = result.aggregation
    return replace(
        record,
        estimator=result.estimator,
        covariance=covariance_of(sampling.cov_type, sampling.size, clusterings),
        aggregation=None if aggregation is None else Aggregation(aggregation.kind, aggregation.window),
        covariance_notices=tuple(messages.worded_caution(text) for text in result.cautions if not OF_ESTIMATOR(text)),
        headline_notices=tuple(map(messages.worded_caution, filter(OF_ESTIMATOR, result.cautions))),
    )


def _record(stored: Stored) -> Record:
    study = stored.study
    sources = Sources()
    effects = sources.estimates(study.effects)
    fits = tuple(read_fit(piece, sources, is_instrument=study.stages is not None) for piece in study.pieces)
    row_map = RowMap(
        index=stored.row_map.index,
        checksums=stored.row_map.checksums,
        owner=stored.row_map.owner,
        period=stored.row_map.period,
    )
    used = used_positions(fits, row_map.size)
    specification = None if stored.request is None else _specification(stored.request)
    return Record(
        effects=effects,
        fits=fits,
        means=None if study.means is None else sources.estimates(study.means),
        stages=None if study.stages is None else sources.estimates(study.stages),
        timing=None if study.timing is None else _timing(study.timing, effects, fits, sources),
        groups=study.groups,
        notices=(
            *map(messages.verbatim_caution, stored.description.warnings),
            *map(messages.worded_note, stored.description.notes),
        ),
        account=_account(stored),
        description=_description(stored.description, "" if row_map.owner is None else _unit(specification)),
        specification=specification,
        row_map=row_map,
        nobs=int(used.sum()),
        rows_used=int(row_map.spread(used, False).sum()),
    )


def _specification(request: Stored) -> Specification:
    return Specification(request.function, request.formula, request.own | request.keywords, request.outcome)


def _unit(specification: Specification | None) -> str:
    unit = None if specification is None else specification.keywords.get("unit")
    return unit if isinstance(unit, str) and unit else "unit"


def _description(stored: Stored, unit: str) -> Description:
    return Description(
        estimand=stored.estimand,
        formula=stored.formula,
        outcome=stored.outcome,
        treatment=stored.treatment,
        arms=stored.arms,
        generator=stored.generator,
        weighting=stored.weighting,
        basis=stored.basis,
        outcome_model=stored.outcome_model,
        cross_fitting=stored.cross_fitting,
        sampling_weights=stored.sampling_weights,
        unit=unit,
    )


def _account(stored: Stored) -> RowAccount:
    ledger = stored.ledger
    description = stored.description
    keywords = description.restrictions
    trims = [keyword.removeprefix(TRIM).strip("()").split(",") for keyword in keywords if keyword.startswith(TRIM)]
    messages = [message for message in (*description.warnings, *description.notes) if message.startswith(LEFT_OUT)]
    return RowAccount(
        missing=DroppedRows(
            rows=int(ledger.rows),
            incomplete=int(ledger.incomplete),
            unweighted=int(ledger.unweighted),
            by_column=dict(ledger.by_column),
            by_arm={arm: (int(lost), int(given)) for arm, (lost, given) in ledger.by_arm.items()},
        ),
        left_out=dict(stored.left_out),
        restricted=sum(rows for reason, rows in stored.left_out.items() if any(word in reason for word in keywords)),
        dropped_parts=frozenset(map(_dropped_part, messages)),
        trim=(float(trims[0][0]), float(trims[0][1])) if trims else None,
        filled=dict(description.filled),
    )


def _dropped_part(message: str) -> str:
    if message.startswith(f"{LEFT_OUT}the group "):
        return "groups"
    return "cells" if message.startswith(f"{LEFT_OUT}the cell ") else "categories"


def _timing(stored: Stored, effects: Estimates, fits: tuple[Fit, ...], sources: Sources) -> Timing:
    cells = tuple(CohortPeriod(cell.cohort, float(cell.event), int(cell.lead), cell.group) for cell in stored.cells)
    first_cells: dict[tuple[str, str], int] = {}
    for place, cell in enumerate(cells):
        first_cells.setdefault((cell.group, cell.cohort), place)
    # The file repeats a cohort's share for each of its cells.
    of_first_cells = (np.array(list(first_cells.values()))[:, None] == np.arange(len(cells))).astype(float)
    shares = sources.effects(stored.shares).linear([cohort for _, cohort in first_cells], of_first_cells)
    treated = [fit for fit, cell in zip(fits, cells) if cell.event >= 0] or fits
    units = np.concatenate([rows.position[rows.side == 1] for fit in treated for rows in fit.held_rows()])
    return Timing(
        treatment=stored.treatment,
        cells=cells,
        shares=Estimates({name: (shares,) * len(splits) for name, splits in effects.by_estimator.items()}),
        anticipation=int(stored.anticipation),
        reference_event=None if stored.reference_event is None else float(stored.reference_event),
        treated_units=len(np.unique(units)),
    )
