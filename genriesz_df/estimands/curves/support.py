"""Whether the data reach each level of a dose-response curve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ... import messages
from ...core.matrices import Array, dense, vstack
from ...core.notices import Notice
from ...engine.review import FEW_EFFECTIVE_ROWS, LARGE_SHARE
from ...formula.encoding import Factor
from ...frames.reader import Column
from ...record.fit import Fit
from ...samples.sample import Sample

NEAR = 0.25  # of the treatment's standard deviation
FEW_NEAR = 10  # rows
MANY_OUT_OF_REACH = 0.25  # of the rows
PROBED_ROWS = 5000


def review_levels(sample: Sample, columns: tuple[Column, ...], levels: Array, fits: Sequence[Fit]) -> Iterator[Notice]:
    """Nearness is judged on the scale of the treatment as the formula has it, such as a logarithm."""
    treatment = sample.model.treatment
    factor = Factor.fit(treatment, sample.table_for(treatment))
    dose = factor.evaluate(sample.table)
    wanted = factor.evaluate(dict.fromkeys(columns, levels))
    ordered = np.sort(dose)
    reach = NEAR * dose.std()
    near = np.searchsorted(ordered, wanted + reach, side="right") - np.searchsorted(ordered, wanted - reach)
    raw = sample.table[columns[0]]
    summaries = [fit.weights.value for fit in fits]
    is_concentrated = [own.ess[0] < FEW_EFFECTIVE_ROWS or own.largest_share[0] > LARGE_SHARE for own in summaries]
    slack = 1e-9 * np.abs(levels)  # levels are rounded to the digits of their names
    is_thin = (near < FEW_NEAR) | (levels + slack < raw.min()) | (levels - slack > raw.max()) | is_concentrated
    if is_thin.any():
        yield messages.thin_support(columns[0].name, tuple(levels[is_thin].tolist()))
    share = _out_of_reach(sample, dose, wanted, fits[0])
    if (is_far := (share > MANY_OUT_OF_REACH) & ~is_thin).any():
        yield messages.levels_out_of_reach(columns[0].name, tuple(levels[is_far].tolist()), float(share[is_far].max()))


def _out_of_reach(sample: Sample, dose: Array, wanted: Array, fit: Fit) -> Array:
    """The share of rows that would need a larger residual than any has, in a regression of the dose on the terms."""
    step = 1 + len(sample) // max(PROBED_ROWS, 10 * len(fit.columns.names))
    blocks = fit.held_rows()
    covariates = dense(vstack([rows.columns[::step] for rows in blocks]))[:, fit.columns.is_covariate]
    by_position = np.zeros(sample.position.max() + 1)
    by_position[sample.position] = dose
    probed = by_position[np.concatenate([rows.position[::step] for rows in blocks])]
    coefficients = np.linalg.lstsq(covariates.T @ covariates, covariates.T @ probed, rcond=None)[0]
    expected = covariates @ coefficients
    residual = probed - expected
    needed = wanted[:, None] - expected
    slack = NEAR * residual.std()
    return ((needed < residual.min() - slack) | (needed > residual.max() + slack)).mean(axis=1)
