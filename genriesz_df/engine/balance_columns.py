"""The columns of the balance table: the formula's terms, absorbed or not, and no fixed effect."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.blocks import Blocks, take
from ..formula.encoding import ColumnInfo, Encoding
from ..learners.training import Training
from ..record.rows import WeightedRows
from ..samples.moments import Moments, Scaling
from ..samples.sample import Sample


def scaling_of_fit(whole: Training) -> Scaling:
    return whole.columns.scalings.get("terms") or Scaling.identity(len(whole.columns.terms.names))


def balance_columns(
    sample: Sample, whole: Training, rows: Blocks[WeightedRows]
) -> tuple[Blocks[WeightedRows], ColumnInfo, Moments, Scaling]:
    """The rows with those columns, and the columns' description, moments and scaling."""
    info = whole.columns.terms
    written = {term.label for term in sample.model.terms}
    if not written <= set(info.terms):
        return _with_absorbed_term(sample, whole, rows)
    width = 1 + sum(term in written for term in info.terms[1:]) if sample.levels else len(info.terms)
    scaling = scaling_of_fit(whole)
    if width == len(info.terms):
        return rows, info, whole.moments, scaling
    first = slice(0, width)  # the fixed effects' dummies come last
    return (
        rows.map(lambda block: replace(block, columns=block.columns[:, first])),
        ColumnInfo(info.names[first], info.terms[first], info.reference[first], info.shared[first], info.dummy[first]),
        replace(whole.moments, mean=whole.moments.mean[:, first], scatter=whole.moments.scatter[:, first]),
        take(scaling, first),
    )


def _with_absorbed_term(
    sample: Sample, whole: Training, rows: Blocks[WeightedRows]
) -> tuple[Blocks[WeightedRows], ColumnInfo, Moments, Scaling]:
    """A large C() term was in no matrix of the fit, so the terms are evaluated once more."""
    encoding = Encoding.fit(sample.model.terms, sample.table_for, len(sample), is_solved=False)
    row_of = np.zeros(sample.position.max() + 1, dtype=np.intp)
    row_of[sample.position] = np.arange(len(sample))
    order = row_of[np.concatenate([block.position for block in rows.collect()])]
    matrix = encoding.evaluate(sample.table, order)
    ends = np.cumsum([len(block) for block in rows.collect()])
    blocks = [replace(block, columns=matrix[end - len(block) : end]) for block, end in zip(rows.collect(), ends)]
    rows = Blocks(blocks, rows.jobs)
    moments = rows.sum(lambda block: Moments.of(block, block.columns, whole.target.sides))
    return rows, encoding.columns, moments, Scaling.identity(matrix.shape[1])
