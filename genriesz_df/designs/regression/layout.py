"""From a sample to a regression's columns, and the place of each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.blocks import Blocks, block_order, partition_order
from ...core.errors import check_memory
from ...core.matrices import Array, dense
from ...data.formula.encoding import Encoding
from ...data.formula.model import Model
from ...data.samples.moments import Moments
from ...data.samples.rows import require_row_wise
from ...data.samples.sample import Sample
from .absorption import Absorption, Columns, becomes_dummies
from .system import COLLINEAR, System

ROUNDING = 1e-13  # of a column's size


@dataclass(frozen=True)
class Layout:
    """The formula's columns are the intercept, the covariates, the instruments and the treatments, in that order.

    The regression's are the intercept or any fixed effects' dummies; the formula's that are `used`; and the outcomes.
    """

    model: Model
    encoding: Encoding
    covariates: slice  # of the formula's columns
    instruments: slice
    treatments: slice
    used: Array

    @classmethod
    def of(cls, sample: Sample) -> Layout:
        model = sample.model
        encoding = Encoding.fit(model.all_terms, sample.table_for, sample.rows_at_once)
        for factor in encoding.factors if sample.lazy else ():
            require_row_wise(factor.expression, sample.table, factor.state, "one Dask partition at a time")
        info = encoding.columns
        parts = [{term.label for term in own} for own in (model.terms, model.instruments, model.treatments)]
        ends = np.cumsum([1, *(sum(term in own for term in info.terms[1:]) for own in parts)]).tolist()
        covariates, instruments, treatments = map(slice, ends, ends[1:])
        return cls(model, encoding, covariates, instruments, treatments, np.flatnonzero(~info.reference)[1:])

    def among(self, part: slice) -> Array:
        return self.used[(self.used >= part.start) & (self.used < part.stop)]

    def lone_treatment(self, sample: Sample) -> Array:
        """Its values, where the treatments are one term with one coefficient."""
        own = Encoding.of_factors(sample.model.treatments, self.encoding.terms[-1:])
        column = self.among(self.treatments)[0] - self.treatments.start + 1
        return np.asarray(own.evaluate(sample.table, np.arange(len(sample)))[:, column])


def binary_arms(sample: Sample, layout: Layout) -> tuple[str, ...]:
    """The labels of a lone treatment's two arms, if it is a dummy."""
    (term, *more), factors = sample.model.treatments, layout.encoding.terms[-1]
    if more or len(layout.among(layout.treatments)) != 1 or sample.model.instruments:
        return ()

    def others(part: Sample) -> int:
        values = layout.lone_treatment(part)
        return int(np.count_nonzero((values != 0) & (values != 1)))

    if others(sample) or (sample.lazy and sample.sum(others)):
        return ()
    levels, reference = factors[0].levels, factors[0].reference
    values = (0, 1) if len(factors) > 1 or levels is None or len(levels) != 2 else levels[[reference, 1 - reference]]
    return tuple(f"{term.label}={value}" for value in values)


@dataclass(frozen=True)
class Prepared:
    """`before` has the moments of the formula's columns by side, and `outcomes` those of the outcomes.

    `first` is the place of the first of the formula's columns. `rows_with` counts each one's non-zero rows.
    """

    system: System
    level_counts: tuple[int, ...]
    first: int
    before: Moments
    outcomes: Moments
    rows_with: Array


def prepared(sample: Sample, layout: Layout, has_arms: bool, jobs: int | None) -> Prepared:
    sets = sorted(range(len(sample.levels)), key=lambda place: -sample.levels[place].count)
    counts = tuple(sample.levels[place].count for place in sets)
    dummies = counts[1:] if becomes_dummies(counts, sample.rows_at_once) else ()
    first = sum(dummies) - len(dummies) if counts else 1
    width = first + len(layout.used) + sample.responses.shape[1]
    terms = layout.encoding.columns.terms
    check_memory(2 * width * sample.rows_at_once, width, max(dict.fromkeys(terms), key=terms.count))
    starts = np.cumsum([0, *(count - 1 for count in dummies)])[:-1]
    ordering = partition_order if sample.lazy else block_order

    def blocks_of(part: Sample) -> list[Columns]:
        side = (layout.lone_treatment(part) if has_arms else np.zeros(len(part))).astype(np.int8)
        order, cuts = ordering(side, part.cluster, width, 2 * max(counts, default=0))
        matrix = layout.encoding.evaluate(part.table, order, jobs)
        levels = np.array([part.levels[place].codes[order] for place in sets], dtype=np.intp).reshape(-1, len(part)).T

        def block(rows: slice) -> Columns:
            own = order[rows]
            values = np.zeros((width, len(own))).T
            values[:, :first] = not counts
            for start, level in zip(starts, levels[rows].T[1:]):
                values[np.flatnonzero(level), start + level[level > 0] - 1] = 1
            values[:, first : first + len(layout.used)] = dense(matrix[rows][:, layout.used])
            values[:, first + len(layout.used) :] = outcomes = part.responses[own]
            cluster = None if part.cluster is None else part.cluster[own]
            roles = part.position[own], part.weight[own], side[own], cluster
            return Columns(*roles, levels[rows], matrix[rows], outcomes, values)

        return Blocks(map(slice, cuts, cuts[1:]), jobs).map(block).collect()

    blocks = sample.blocks(blocks_of, jobs)
    before, outcomes, rows_with = blocks.sum(partial(_sums, 1 + has_arms))
    spread, mean = (
        np.concatenate([getattr(before, name)[layout.used], getattr(outcomes, name)])
        for name in ("overall_variance", "overall_mean")
    )
    floors = np.append(np.full(first, COLLINEAR / np.sqrt(before.count.sum())), COLLINEAR * np.sqrt(spread))
    floors[first:] += ROUNDING * np.abs(mean)
    absorption = Absorption.of(blocks, counts[:1] if dummies else counts, before.total)
    system = System.of(blocks, absorption, floors, int(before.count.sum()), before.total)
    return Prepared(system, counts, first, before, outcomes, rows_with)


def _sums(sides: int, block: Columns) -> tuple[Moments, Moments, Array]:
    rows_with = np.ravel((block.terms != 0).sum(axis=0))
    return Moments.of(block, block.terms, sides), Moments.of(block, block.outcomes, sides), rows_with
