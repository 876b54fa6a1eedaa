"""An outcome less what the covariates predict, with no regard to the treatment."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...core.matrices import Array, dense
from ..formula.encoding import Encoding
from ..frames.columns import is_categorical, used_levels
from .sample import Levels, Sample

SWEEPS = 30  # over several sets of levels. A randomisation test is exact however far they get.


def categories(sample: Sample) -> list[Levels]:
    """The terms that are one category each, those with most levels first."""
    found = {}
    for term in sample.model.all_terms:
        if len(term.factors) == 1 and not sample.model.mentions_treatment(term):
            factor = term.factors[0]
            values = factor.evaluate(sample.table, factor.new_state())
            if is_categorical(values):
                found[term.label] = Levels.of(term.label, [used_levels(values)])
    return sorted(found.values(), key=lambda levels: -levels.count)


def adjusted(sample: Sample, outcome: Array) -> Array:
    """Least-squares residuals on the terms and the fixed effects. They are zero where the fit is perfect."""
    model = sample.model
    absorbed = categories(sample)
    labels = {levels.label for levels in absorbed}
    terms = {term.key: term for term in model.all_terms if not (model.mentions_treatment(term) or term.label in labels)}
    encoding = Encoding.fit(list(terms.values()), sample.table_for, len(sample), copies=3)
    columns = dense(encoding.evaluate(sample.table, np.arange(len(sample))))
    columns[:, 0] = outcome  # in the intercept's place
    codes = [levels.codes for levels in (*sample.levels, *absorbed)]
    columns = demeaned(standardised(columns, sample.weight), sample.weight, codes)
    root = np.sqrt(sample.weight / sample.weight.sum())
    covariates = columns[:, 1:][:, np.linalg.norm(root[:, None] * columns[:, 1:], axis=0) > 1e-9]
    residuals = columns[:, 0]
    if covariates.shape[1]:
        slopes = np.linalg.lstsq(root[:, None] * covariates, root * residuals, rcond=1e-9)[0]
        residuals = residuals - covariates @ slopes
    spread = np.linalg.norm(root * (outcome - root**2 @ outcome))
    return spread * residuals if np.abs(residuals).max() > 1e-10 else np.zeros(len(sample))


def standardised(columns: Array, weight: Array) -> Array:
    """With mean zero and variance one, and zero where a value is missing or a column is constant."""
    is_known = ~np.isnan(columns)
    first = columns[is_known.argmax(axis=0), np.arange(columns.shape[1])]
    shifted = np.where(is_known, columns - first, 0)  # so that a constant is exactly zero
    mass = np.maximum(weight @ is_known, np.finfo(float).tiny)
    centred = np.where(is_known, shifted - weight @ shifted / mass, 0)
    spread = np.sqrt(weight @ centred**2 / mass)
    return centred / np.where(spread > 0, spread, 1)


def demeaned(columns: Array, weight: Array, levels: Sequence[Array]) -> Array:
    columns = np.array(columns, order="F")
    masses = [np.bincount(codes, weight) for codes in levels]
    for column in columns.T:
        for _ in range(SWEEPS if len(levels) > 1 else 1):
            for codes, mass in zip(levels, masses):
                column -= np.bincount(codes, weight * column)[codes] / mass[codes]
    return columns
