"""The design of a fit with fixed effects: format 2 holds it as it was fitted, not as its balance table lists it."""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy import sparse

from ...core.blocks import Blocks
from ...core.matrices import Array, hstack
from ...inference.hats import Hat
from ...record.fit import Fit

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
            if isinstance(term.hat, Hat) and term.hat.level is not None:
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
