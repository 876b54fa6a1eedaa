"""The compliers' mean of a term: the LATE of that term times the treatment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np

from .. import messages
from ..core.errors import FormulaError
from ..core.matrices import Array
from ..core.notices import Notice
from ..engine.estimate import estimate
from ..engine.options import Options
from ..engine.stage import Response, Stage
from ..formula.binding import bind
from ..formula.encoding import Term
from ..formula.model import bind_terms
from ..formula.parts import mask_terms
from ..inference.effects import Estimates
from ..record.record import Record
from ..samples.selection import Selection
from ..samples.term_columns import term_columns
from .call import Call
from .finishing import finish
from .groups import by_groups
from .late import instrument_stage, learner_for_amounts, over_first_stage


def complier_means(call: Call, terms: Any, instrument: Any, control: Any = None, treated: Any = None) -> list[Record]:
    call = replace(call, options=replace(call.options, outcome=learner_for_amounts(call.options)))
    asked = _read_terms(call, terms, instrument)
    factors = [factor for term in asked for factor in term.factors]
    needed = [column for one in factors for column in one.variables.values() if column.name not in one.optional]
    read = instrument_stage(call, instrument, control, treated, needed)
    sample = read.stage.sample
    columns = term_columns(Selection(call.reader, read.model, call.roles), asked, sample.position)
    values = np.column_stack(list(columns.values()))
    take_up = sample.responses[:, -1:]
    stage = replace(
        read.stage,
        sample=replace(sample, responses=np.hstack([values * take_up, take_up])),
        own_responses=tuple(Response(name, is_outcome=False) for name in (*columns, read.model.treatment.label)),
    )
    description = replace(read.description, estimand="Compliers")
    [record] = finish(call, by_groups(call, stage, _means), description, read.model, read.dropped)
    return [
        replace(
            record,
            description=replace(record.description, outcome="Compliers' mean"),
            notices=(*record.notices, *_impossible_means(record, values)),
            sample_means=_sample_means(record, sample.position, values),
        )
    ]


def _read_terms(call: Call, text: Any, instrument: Any) -> tuple[Term, ...]:
    reader = call.reader
    if not isinstance(text, str):
        raise FormulaError(
            f"compliers() takes its terms as text, such as 'age + C(region)', not {type(text).__name__}."
        )
    own = [bind(part, reader) for part in (call.formula.treatment, *call.formula.outcomes)]
    own.append(call.expression("instrument", instrument, as_labels=True))
    taken = {*call.roles.names, *(name for one in own for name in one.names)}
    terms = bind_terms(mask_terms(text, reader.names), reader, taken)
    if not terms:
        raise FormulaError("compliers() needs a term to describe, as in 'age + C(region)'.")
    for term in terms:
        if any(one.names <= term.names for one in own):
            raise FormulaError(
                f"The term {term.label} reads the outcome, the treatment or the instrument. Compliers are described "
                "by what was fixed before the instrument was."
            )
    return terms


def _means(stage: Stage, options: Options) -> list[Record]:
    """The last response is take-up."""
    *products, first = estimate(stage, options)
    ratios = [
        over_first_stage(stage, replace(product, effects=product.effects.linear([response.label], np.eye(1))), first)
        for product, response in zip(products, stage.responses)
    ]
    return [
        replace(
            first,
            effects=Estimates.stack([ratio.effects for ratio in ratios]),
            stages=Estimates.stack([ratio.stages for ratio in ratios if ratio.stages]),
            means=None,
            notices=tuple(dict.fromkeys(notice for ratio in ratios for notice in ratio.notices)),
        )
    ]


def _impossible_means(record: Record, values: Array) -> Iterator[Notice]:
    """The effects list every term for one group, and then for the next."""
    inference = record.inference()
    ranges = cycle(zip(values.min(axis=0).tolist(), values.max(axis=0).tolist()))
    for name, mean, (low, high) in zip(inference.names, inference.values, ranges):
        if low < high and max(low - mean, mean - high) > 1e-6 * (high - low):
            yield messages.impossible_complier_mean(name, low, high)


def _sample_means(record: Record, positions: Array, values: Array) -> tuple[float, ...]:
    """Over the rows that each group's fit kept."""
    means: list[float] = []
    for fit in record.fits:
        blocks = fit.held_rows()
        totals = sum(rows.weight @ values[np.searchsorted(positions, rows.position)] for rows in blocks)
        means += np.divide(totals, sum(rows.weight.sum() for rows in blocks)).tolist()
    return tuple(means)
