"""One fitted sample: its target, its balance, and how its models went."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from ...core.blocks import Blocks, Deferred
from ...core.matrices import Array, hstack
from ...data.samples.moments import Moments
from ...functionals import Target
from ...inference.effects import InfluenceFunction
from ...inference.leverage import Leverage
from ...record.fit import BalanceColumns, Fit, ModelReport, PredictedRows, WeightedRows, WeightSummary
from .arrays import ArrayReader, ArrayWriter, Json, read_number, write_number
from .scores import ScoreWriter

# A fit's weights and predictions by row. Blocks are written as one, which is sorted by side as each of them is.


def write_rows(fit: Fit, arrays: ArrayWriter) -> Json:
    assert fit.predictions is not None
    blocks = fit.predictions.collect()
    rows = fit.held_rows()  # whose columns are the balance table's
    sides = fit.target.sides

    def by_side(by_block: list[Any]) -> list[Any]:
        if not getattr(by_block[0], "ndim", 0):  # None, or one number for all rows
            return by_block
        return [values[own.of_side(side)] for side in range(sides) for values, own in zip(by_block, rows)]

    def joined(by_block: list[Any]) -> int | None:
        return arrays.joined(by_side(by_block))

    return {
        "position": joined([own.position for own in rows]),
        "sampling_weight": joined([own.weight for own in rows]),
        "side": joined([own.side for own in rows]),
        "target_share": joined([own.share for own in rows]),
        "fold": joined([own.fold for own in rows]),
        # One side's rows of these two come again, as a model's loading and its features.
        "riesz_weight": arrays.joined(by_side([own.omega for own in rows]), parts=sides),
        "design": arrays.matrix(by_side([own.columns for own in rows]), parts=sides),
        "outcome": joined([block.outcome for block in blocks]),
        "prediction": joined([block.gamma for block in blocks]),
        "prediction_by_arm": joined([block.gamma_by_arm for block in blocks]),
        "functional_of_prediction": joined([block.m_gamma for block in blocks]),
        "functional_of_representer": joined([block.m_alpha for block in blocks]),
    }


def read_rows(stored: Json, arrays: ArrayReader) -> PredictedRows:
    rows = WeightedRows(
        position=arrays[stored["position"]],
        weight=arrays[stored["sampling_weight"]],
        side=arrays[stored["side"]],
        share=arrays.by_row(stored["target_share"]),
        omega=arrays[stored["riesz_weight"]],
        columns=arrays.matrix(stored["design"]),
        fold=arrays.optional(stored["fold"]),
    )
    return PredictedRows(
        rows=rows,
        outcome=arrays[stored["outcome"]],
        gamma=arrays[stored["prediction"]],
        gamma_by_arm=arrays[stored["prediction_by_arm"]],
        m_gamma=arrays[stored["functional_of_prediction"]],
        m_alpha=arrays[stored["functional_of_representer"]],
    )


# The design of a fit with fixed effects: format 2 holds it as it was fitted, not as its balance table lists it.


LEAST_ABSORBED = 300  # categories of a C() term


def with_listed_columns(fit: Fit) -> Fit:
    """Less the fixed effects' dummies, which come last, and with those of a C() term that was absorbed."""
    if fit.predictions is None:
        return fit
    (block,) = fit.predictions.collect()
    design = block.rows.columns
    names = fit.columns.names
    level = _absorbed_levels(fit, block.position)
    if level is not None and (start := _start_of_term(fit, level)) is not None:
        dummies = sparse.csr_matrix((np.ones(len(level)), (np.arange(len(level)), level)))
        design = hstack([sparse.csr_matrix(design[:, :start]), dummies, design[:, start:]])
    rows = replace(block.rows, columns=design[:, : len(names)] if design.shape[1] > len(names) else design)
    return replace(fit, rows=Blocks([rows]), predictions=Blocks([replace(block, rows=rows)]))


def _absorbed_levels(fit: Fit, position: Array) -> Array | None:
    """Each row's, as the models' leverage holds them."""
    level = np.full(position.max() + 1, -1)
    for block in fit.scores.blocks.value.collect() if fit.scores else ():
        for term in block.terms:
            if isinstance(term.hat, Leverage) and term.hat.level is not None:
                level[block.position[term.rows]] = term.hat.level
    return level[position] if level[position].min() >= 0 else None


def _start_of_term(fit: Fit, level: Array) -> int | None:
    """The first column of the term whose categories have the levels' shares, or None if they are a fixed effect's."""
    shares = np.bincount(level, fit.held_rows()[0].weight) / fit.total
    means = fit.columns.before.overall_mean
    start = 0
    for _, columns in groupby(fit.columns.names, key=lambda name: name.partition("[")[0]):
        width = len(list(columns))
        if LEAST_ABSORBED <= width == len(shares) and np.allclose(means[start : start + width], shares):
            return start
        start += width
    return None


def write_fit(fit: Fit, arrays: ArrayWriter, scores: ScoreWriter) -> Json:
    # The rows go before the scores, whose features are then found among them.
    rows = None if fit.predictions is None else write_rows(fit, arrays)
    return {
        "label": fit.label,
        "group": fit.group,
        "covariate_period": fit.period,
        "target": _write_target(fit.target),
        "names": fit.names,
        "contrasts": arrays.add(fit.contrasts),
        "is_cross_fitted": fit.is_cross_fitted,
        "has_weights": fit.has_weights,
        "models": [_write_model(model) for model in fit.models],
        "balance": _write_balance(fit.columns, arrays),
        "weights": _write_weights(fit.weights.value, arrays),
        "outcome_rmse": arrays.add(fit.outcome_rmse.value),
        "riesz_loss": arrays.add(fit.riesz_loss),
        "by_row": rows,
        "scores": None if fit.scores is None else scores.add(fit.scores),
        "splits": [{"position": arrays.add(position), "fold": arrays.add(fold)} for position, fold in fit.folds],
    }


def read_fit(stored: Json, arrays: ArrayReader, scores: Mapping[int, InfluenceFunction]) -> Fit:
    target = _read_target(stored["target"])
    block = None if stored["by_row"] is None else read_rows(stored["by_row"], arrays)
    return Fit(
        label=stored["label"],
        group=stored["group"],
        period=int(stored["covariate_period"]),
        target=target,
        names=tuple(stored["names"]),
        contrasts=arrays[stored["contrasts"]],
        is_cross_fitted=bool(stored["is_cross_fitted"]),
        has_weights=bool(stored["has_weights"]),
        models=tuple(map(_read_model, stored["models"])),
        columns=_read_balance(stored["balance"], bool(target.arms), arrays),
        weights=Deferred.of(_read_weights(stored["weights"], arrays)),
        outcome_rmse=Deferred.of(arrays[stored["outcome_rmse"]]),
        riesz_loss=arrays.optional(stored.get("riesz_loss")),
        rows=None if block is None else Blocks([block.rows]),
        predictions=None if block is None else Blocks([block]),
        scores=None if stored["scores"] is None else scores[stored["scores"]],
        folds=tuple((arrays[split["position"]], arrays[split["fold"]]) for split in stored["splits"]),
    )


def _write_target(target: Target) -> Json:
    return {
        "arms": target.arms,
        "population": target.population,
        "has_known_sign": target.signed,
        "is_derivative": target.differentiates,
        "is_instrument": target.is_instrument,
        "side_without_outcome": target.unobserved,
        "is_census": target.is_census,
    }


def _read_target(stored: Json) -> Target:
    return Target(
        arms=tuple(stored["arms"]),
        population=stored["population"],
        signed=bool(stored["has_known_sign"]),
        differentiates=bool(stored["is_derivative"]),
        is_instrument=bool(stored["is_instrument"]),
        unobserved=stored.get("side_without_outcome", ""),
        is_census=bool(stored.get("is_census", False)),
    )


def _write_model(report: ModelReport) -> Json:
    return {
        "model": report.model,
        "arm": report.arm,
        "parameters": report.columns,
        "penalty": write_number(report.lam),
        "iterations": report.iterations,
        "violation": write_number(report.violation),
        "dropped_columns": report.dropped,
        "lost_to_rounding": report.lost,
        "blurred_by_rounding": report.blurred,
    }


def _read_model(stored: Json) -> ModelReport:
    return ModelReport(
        model=stored["model"],
        arm=stored["arm"],
        columns=int(stored["parameters"]),
        lam=read_number(stored["penalty"], null=np.nan),
        iterations=int(stored["iterations"]),
        violation=read_number(stored["violation"], null=np.nan),
        dropped=tuple(stored["dropped_columns"]),
        lost=tuple(stored["lost_to_rounding"]),
        blurred=tuple(stored["blurred_by_rounding"]),
    )


def _write_balance(columns: BalanceColumns, arrays: ArrayWriter) -> Json:
    return {
        "names": columns.names,
        "is_reference": arrays.add(columns.is_reference),
        "is_covariate": arrays.add(columns.is_covariate),
        "unweighted": _write_moments(columns.before, arrays),
        "weighted": None if columns.after is None else _write_moments(columns.after.value, arrays),
        "asked_and_given": None if columns.supply is None else arrays.add(columns.supply.value),
    }


def _read_balance(stored: Json, has_arms: bool, arrays: ArrayReader) -> BalanceColumns:
    return BalanceColumns(
        names=tuple(stored["names"]),
        is_reference=arrays[stored["is_reference"]],
        is_covariate=arrays[stored["is_covariate"]],
        before=_read_moments(stored["unweighted"], arrays),
        after=None if stored["weighted"] is None else Deferred.of(_read_moments(stored["weighted"], arrays)),
        supply=None if has_arms else Deferred.of(arrays.optional(stored["asked_and_given"])),
    )


def _write_moments(moments: Moments, arrays: ArrayWriter) -> Json:
    return {
        "observations": arrays.add(moments.count),
        "sum_of_weights": arrays.add(moments.weight),
        "sum_of_squared_weights": arrays.add(moments.squared_weight),
        "mean": arrays.add(moments.mean),
        "sum_of_squares": arrays.add(moments.scatter),
    }


def _read_moments(stored: Json, arrays: ArrayReader) -> Moments:
    return Moments(
        count=arrays[stored["observations"]],
        weight=arrays[stored["sum_of_weights"]],
        squared_weight=arrays[stored["sum_of_squared_weights"]],
        mean=arrays[stored["mean"]],
        scatter=arrays[stored["sum_of_squares"]],
    )


def _write_weights(summary: WeightSummary, arrays: ArrayWriter) -> Json:
    return {
        "observations": arrays.add(summary.rows),
        "effective_size": arrays.add(summary.ess),
        "largest_share": arrays.add(summary.largest_share),
        "negative_rows": arrays.add(summary.negative_rows),
        "negative_share": arrays.add(summary.negative_share),
        "clipped": summary.clipped,
        "clipped_in_tmle": summary.clipped_in_tmle,
    }


def _read_weights(stored: Json, arrays: ArrayReader) -> WeightSummary:
    return WeightSummary(
        rows=arrays[stored["observations"]],
        ess=arrays[stored["effective_size"]],
        largest_share=arrays[stored["largest_share"]],
        negative_rows=arrays[stored["negative_rows"]],
        negative_share=arrays[stored["negative_share"]],
        clipped=int(stored["clipped"]),
        clipped_in_tmle=int(stored["clipped_in_tmle"]),
    )
