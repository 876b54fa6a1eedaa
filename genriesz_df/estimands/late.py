"""The effect on compliers: the instrument's effect on the outcome, over its effect on take-up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import DataError, FormulaError, listed
from ..core.matrices import Array
from ..core.notices import Log
from ..engine.estimate import estimate
from ..engine.options import Options
from ..engine.stage import Response, Stage
from ..formula.expressions import Expression
from ..formula.model import Model
from ..frames.columns import Values, is_categorical, numbers_of, used_levels
from ..frames.dropped_rows import DroppedRows
from ..frames.reader import Column
from ..functionals import ArmMeans, Target
from ..inference.effects import Effects, Estimates
from ..learners.base import OutcomeLearner
from ..learners.choice import choose_learners
from ..record.description import Description
from ..record.record import Record
from ..samples.arms import Arms, conventional_order, distinct_values, read_amounts, read_two_arms
from ..samples.binary_advice import binary_term
from ..samples.coding import coded, source_of
from ..samples.sample import Sample
from ..samples.selection import Selection
from .arms import TREATED_LESS_CONTROL
from .call import Call
from .finishing import finish
from .groups import by_groups


@dataclass(frozen=True)
class InstrumentStage:
    """The instrument's effect on the outcomes and, last, on take-up. `model` has the formula's treatment."""

    stage: Stage
    description: Description
    model: Model
    dropped: DroppedRows


def complier_effect(call: Call, instrument: Any, control: Any = None, treated: Any = None) -> list[Record]:
    read = instrument_stage(call, instrument, control, treated)
    return finish(call, by_groups(call, read.stage, _ratios), read.description, read.model, read.dropped)


def instrument_stage(
    call: Call, instrument: Any, control: Any, treated: Any, others: Sequence[Column] = ()
) -> InstrumentStage:
    """`others` are further columns that a row needs."""
    offer = call.expression("instrument", instrument, as_labels=True)
    selection = call.select(discrete=True, expressions=[offer])
    if others:  # they stay among the columns of a '.'
        selection.roles = replace(selection.roles, others=(*selection.roles.others, *others))
    _check_terms(selection.model, offer)
    sample, dropped = call.cross_section(selection, discrete=True)
    model = sample.model
    taken = None
    if read_amounts(model.treatment, sample.treatment, control, treated, call.log) is None:
        taken = read_two_arms(model.treatment, sample.treatment, control, treated)
    source = source_of(sample, selection)
    offered = _instrument_arms(offer, source.evaluate(offer, sample.position))
    learner = call.options.outcome
    learner = learner_for_amounts(call.options) if taken is None else learner and learner.for_take_up()
    take_up = Response(model.treatment.label, is_outcome=False, learner=learner)
    stage = Stage(
        sample=coded(sample, source, partial(_by_instrument, offer, offered, taken)),
        functional=ArmMeans(Target(offered.labels, is_instrument=True)),
        names=(model.treatment.label if taken is None else taken.effect_name(1),),
        contrasts=TREATED_LESS_CONTROL,
        own_responses=(*(Response(outcome.label) for outcome in model.outcomes), take_up),
    )
    return InstrumentStage(stage, Description("LATE", arms=(taken or offered).labels), model, dropped)


def _check_terms(model: Model, offer: Expression) -> None:
    for term in model.all_terms:
        if model.mentions_treatment(term) or offer.names <= term.names:
            raise FormulaError(
                f"The term {term.label} reads the treatment or the instrument. In grr.late, terms are covariates alone."
            )


def _by_instrument(
    offer: Expression, offered: Arms, taken: Arms | None, selection: Selection, sample: Sample
) -> Sample:
    """The instrument takes the treatment's place, and take-up joins the responses. `taken` is None for amounts."""
    offers = selection.evaluate(offer, sample.position)
    amounts = _as_numbers(sample.treatment) if taken is None else taken.codes(sample.treatment)
    return replace(
        sample,
        model=replace(sample.model, treatment=offer),
        responses=np.vstack([sample.responses.T, amounts]).T,
        treatment=offers,
        arm=offered.codes(offers),
    )


def _as_numbers(values: Values) -> Array:
    if not is_categorical(values):
        return np.asarray(values, dtype=float)
    labels = used_levels(values)
    numbers = numbers_of(labels)
    if numbers is None:  # a Dask frame's pilot has only some of very many values
        raise DataError(
            "The treatment mixes amounts with text. Convert it, as with dd.to_numeric(..., errors='coerce')."
        )
    return numbers[labels.codes]


def learner_for_amounts(options: Options) -> OutcomeLearner | None:
    """The outcome's learner, or a linear model where that takes only shares or counts."""
    if options.outcome is None or options.outcome.takes_any_number:
        return options.outcome
    return choose_learners({**options.keywords, "outcome_model": "linear"}, True, Log())[1]


def _ratios(stage: Stage, options: Options) -> list[Record]:
    """The last response is take-up."""
    *reduced_forms, first = estimate(stage, options)
    return [over_first_stage(stage, reduced, first) for reduced in reduced_forms]


def over_first_stage(stage: Stage, reduced: Record, first: Record) -> Record:
    stages = Estimates.stack([reduced.effects, first.effects])
    return replace(
        reduced,
        effects=stages.map(partial(_ratio, stage.sample.model.treatment.label)),
        stages=stages,
        notices=tuple(dict.fromkeys([*reduced.notices, *first.notices])),
    )


def _ratio(instrument: str, both: Effects) -> Effects:
    numerator, denominator = both.values
    if abs(denominator) < 1e-10:
        raise DataError(
            f"The instrument {instrument} does not move the treatment at all, so there are no compliers. Check both "
            "columns, and the selection of rows."
        )
    value = numerator / denominator
    return both.transform(both.names[:1], np.array([value]), np.array([[1, -value]]) / denominator)


def _instrument_arms(offer: Expression, values: Any) -> Arms:
    """Which value is 'on' sets only the first stage's sign, so any two will do."""
    levels = distinct_values(offer.label, values, "instrument")
    if len(levels) != 2:
        term = binary_term(offer, values)
        way_out = f"Make it so, as in instrument={term!r}." if term else "Recode it to two values first."
        raise DataError(
            f"The instrument {offer.label} takes {len(levels):,} values ({listed(levels)}), and must be binary. "
            f"{way_out}"
        )
    return Arms(offer.label, tuple(conventional_order(levels) or levels), 1, is_dummy=False)
