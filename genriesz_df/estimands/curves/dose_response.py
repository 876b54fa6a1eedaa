"""The mean outcome at each level of a continuous treatment."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ... import messages
from ...core.errors import DataError, FormulaError, GRRError, listed
from ...core.matrices import Array
from ...engine.estimate import fit, with_functional
from ...engine.options import Options
from ...engine.stage import Stage
from ...frames.columns import is_numeric
from ...frames.reader import Column
from ...functionals.dose import MeanAtDose
from ...generators import SQ
from ...record.description import Description
from ...record.record import Record
from ...record.timing import qualified
from ...samples.sample import Sample
from ..call import Call
from ..finishing import finish
from ..groups import by_groups
from .anchors import anchors_of, blended_fit, with_held_predictions
from .axis import place_name, read_places, weighted_quantiles
from .side_by_side import side_by_side
from .spline import with_spline
from .support import review_levels

GRID_SIZE = 20
GRID_ENDS = (0.05, 0.95)


def dose_response(call: Call, at: Any = None) -> list[Record]:
    options = call.options
    if not (options["generator"] is None or isinstance(options["generator"], SQ)):
        raise GRRError("A curve's weights take either sign, so it takes generator='sq' alone. Leave generator= out.")
    levels = None if at is None else read_places("at", at, "[1, 2, 3]")
    sample, dropped = call.cross_section(call.select(discrete=False), discrete=False)
    columns = _dose_columns(sample)
    if levels is None:
        levels = _grid(np.asarray(sample.table[columns[0]]), sample.weight)
    sample = replace(sample, model=with_spline(call, sample))
    call.log.tell(messages.curve_within_span())
    flexible = [learner.label for learner in options.learners if learner.is_flexible]
    flexible += [basis._label() for basis in options.uses.bases if basis._flexible]
    if flexible:
        call.log.tell(messages.curve_from_learner(flexible[0]))
    names = tuple(qualified(columns[0].name, place_name("at", level)) for level in levels)
    stage = Stage(sample, MeanAtDose(columns, levels[0]), names)
    records = by_groups(call, stage, partial(_curve, columns, levels))
    return finish(call, records, Description("Dose response"), sample.model, dropped)


def _curve(columns: tuple[Column, ...], levels: Array, stage: Stage, options: Options) -> list[Record]:
    anchors, blend = anchors_of(stage.sample, columns, levels, options)
    options.progress.expect(len(anchors) * options.fits_per_stage)
    first, *others = ((MeanAtDose(columns, levels[place]), (stage.names[place],)) for place in anchors)
    step = fit(replace(stage, functional=first[0], names=first[1]), options)
    by_anchor = [step.records, *(with_functional(step, *own, options).records for own in others)]
    curves = []
    for records in zip(*by_anchor):
        known = [with_held_predictions(record.fits[0]) for record in records]
        fits = [
            replace(blended_fit(known, shares), names=(name,), label=place_name("at", level))
            for name, level, shares in zip(stage.names, levels, blend)
        ]
        # The review of the levels speaks for the weights of them all.
        notices = [one for record in records for one in record.notices if not one.is_a(messages.concentrated_weights)]
        notices += review_levels(stage.sample, columns, levels, fits)
        curves.append(
            replace(
                records[0],
                effects=side_by_side([record.effects for record in records]).linear(stage.names, blend),
                # The levels share their rows' leverage, which diagnostics count once.
                fits=(fits[0], *(replace(own, scores=None) for own in fits[1:])),
                notices=tuple(dict.fromkeys(messages.with_largest_bias(notices))),
            )
        )
    return curves


def _dose_columns(sample: Sample) -> tuple[Column, ...]:
    treatment = sample.model.treatment
    if len(treatment.names) > 1:
        raise FormulaError(
            f"The treatment {treatment.label} reads several columns, so at= would not set it. Make it a column first."
        )
    columns = tuple(column for column in sample.table if column.name in treatment.names)
    values = [sample.treatment, *(sample.table[column] for column in columns)]
    if not all(is_numeric(own) and own.ndim == 1 for own in values):
        raise DataError(
            f"grr.dose_response needs one column of numbers as the treatment, and the formula reads {columns[0].name} "
            "as categories or as several columns. For arms, use grr.ate and its potential_outcomes; for a spline, "
            "put it among the terms."
        )
    dose = sample.treatment
    if ((dose == dose.min()) | (dose == dose.max())).all():
        raise DataError(
            f"The treatment {treatment.label} takes only {listed(np.unique(dose))}, so there is no curve. For two "
            "arms, use grr.ate and its potential_outcomes."
        )
    return columns


def _grid(values: Array, weight: Array) -> Array:
    """The values themselves if they are few, and otherwise even steps, rounded to a tenth of a step or finer."""
    distinct = np.unique(values)
    if len(distinct) <= GRID_SIZE:
        return read_places("at", distinct.tolist(), "")
    low, high = weighted_quantiles(values, weight, GRID_ENDS)
    if low == high:
        low, high = np.quantile(distinct, GRID_ENDS)
    digits = 1 - int(np.floor(np.log10((high - low) / (GRID_SIZE - 1))))
    grid = np.linspace(low, high, GRID_SIZE).round(digits).clip(distinct[0], distinct[-1])
    return read_places("at", grid.tolist(), "")
