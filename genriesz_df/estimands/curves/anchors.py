"""A few levels of the treatment whose fits give those of all the others.

Under least squares, the estimate, its weights and its influence are linear in the features at a level. The features
at any level are a blend of those at as many anchors as the curve has coefficients, so only the anchors are fitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy import linalg

from ...core.blocks import Blocks
from ...core.deferred import Deferred
from ...core.errors import DataError, listed
from ...core.matrices import Array
from ...engine.options import Options
from ...formula.encoding import Factor
from ...formula.expressions import Expression
from ...frames.reader import Column
from ...record.fit import Fit
from ...record.rows import PredictedRows, WeightedRows
from ...record.summaries import WeightSummary
from ...samples.sample import Sample

EXACT = 1e-11


def anchors_of(sample: Sample, columns: tuple[Column, ...], levels: Array, options: Options) -> tuple[Array, Array]:
    """The anchors' places among the levels, and for each level its share of each anchor."""
    shapes = _shapes(sample, columns, levels)
    is_least_squares = options.outcome is None or options.outcome.is_least_squares
    is_linear = is_least_squares and options.riesz.balances_exactly and options.uses_formula_columns
    if shapes is None or not is_linear or sample.model.outcome_terms is not None or len(levels) == 1:
        return np.arange(len(levels)), np.eye(len(levels))
    moves = shapes - shapes[0]
    size = np.abs(moves).max(axis=0)
    spanning = np.column_stack([np.ones(len(levels)), moves[:, size > 0] / size[size > 0]])
    triangle, order = linalg.qr(spanning.T, mode="r", pivoting=True)
    anchors = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > EXACT)])
    blend = np.linalg.lstsq(spanning[anchors].T, spanning.T, rcond=None)[0].T
    blend[anchors] = np.eye(len(anchors))
    return anchors, blend


def _shapes(sample: Sample, columns: tuple[Column, ...], levels: Array) -> Array | None:
    """Each function of the treatment alone that multiplies a feature, or None if a factor mixes it with covariates."""
    model = sample.model
    table = dict.fromkeys(columns, levels)

    def at_levels(expression: Expression) -> Array:
        factor = Factor.fit(expression, sample.table_for(expression))
        if factor.levels is not None:
            return np.eye(factor.width)[factor.evaluate(table)]
        values = factor.where_defined(table).reshape(len(levels), -1)
        if (undefined := ~np.isfinite(values).all(axis=1)).any():
            raise DataError(f"{expression.label} has no value at {listed(levels[undefined])}. Take that out of at=.")
        return values

    def crossed(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[:, None, :]).reshape(len(levels), -1)

    shapes = [at_levels(model.treatment)]
    for term in filter(model.mentions_treatment, model.terms):
        moving = [factor for factor in term.factors if model.mentions_treatment(factor)]
        if any(factor.names != model.treatment.names for factor in moving):
            return None
        shapes.append(reduce(crossed, map(at_levels, moving)))
    return np.hstack(shapes)


def blended_fit(fits: Sequence[Fit], shares: Array) -> Fit:
    """The fit that a level would have had, but for m(W, α), which is not linear and serves only sensitivity bounds."""
    if np.count_nonzero(shares) == 1:
        return fits[int(np.argmax(shares))]
    first = fits[0]
    supplies = [fit.columns.supply for fit in fits if fit.columns.supply is not None]
    by_block = zip(*(fit.held_rows() for fit in fits))
    rows = Blocks([replace(own[0], omega=shares @ [block.omega for block in own]) for own in by_block])
    with_anchors = Blocks(zip(rows.collect(), zip(*(fit.predictions.collect() for fit in fits if fit.predictions))))
    return replace(
        first,
        columns=replace(first.columns, supply=Deferred(partial(_supply, supplies, shares))),
        weights=Deferred(partial(WeightSummary.of, rows, first.target, 0, 0)),
        rows=rows,
        predictions=with_anchors.deferred_map(partial(_predictions, shares)),
    )


def with_held_predictions(fit: Fit) -> Fit:
    """An anchor's predictions are made once, for all the levels."""
    assert fit.predictions is not None
    return replace(fit, predictions=Blocks(fit.predictions.collect()))


def _supply(supplies: Sequence[Deferred[Array | None]], shares: Array) -> Array:
    return np.tensordot(shares, np.array([supply.value for supply in supplies]), 1)


def _predictions(shares: Array, block: tuple[WeightedRows, tuple[PredictedRows, ...]]) -> PredictedRows:
    rows, anchors = block
    m_gamma = np.tensordot(shares, [anchor.m_gamma for anchor in anchors], 1)
    return replace(anchors[0], rows=rows, m_gamma=m_gamma, m_alpha=np.full_like(m_gamma, np.nan))
