"""The effect on compliers: the instrument's effect on the outcome, over its effect on take-up."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..core.errors import DataError, FormulaError, listed
from ..engine.estimate import estimate
from ..engine.options import Options
from ..engine.stage import Response, Stage
from ..formula.expressions import Expression
from ..formula.model import columns_of
from ..functionals import ArmMeans, Target
from ..inference.effects import Effects, Estimates
from ..record.description import Description
from ..record.record import Record
from ..samples.arms import Arms, conventional_order, distinct_values, read_two_arms
from ..samples.binary_advice import binary_term
from .arms import TREATED_LESS_CONTROL
from .call import Call, refuse_matching
from .finishing import finish
from .groups import by_groups


def complier_effect(call: Call, instrument: Any, control: Any = None, treated: Any = None) -> list[Record]:
    offer = call.expression("instrument", instrument, as_labels=True)
    selection = call.select(discrete=True, others=columns_of([offer]))
    sample, dropped = call.cross_section(selection, discrete=True)
    model = sample.model
    for term in model.all_terms:
        if model.mentions_treatment(term) or offer.names <= term.names:
            raise FormulaError(
                f"The term {term.label} reads the treatment or the instrument. In grr.late, terms are covariates alone."
            )
    taken = read_two_arms(model.treatment, sample.treatment, control, treated)
    offers = selection.evaluate(offer, sample.position)
    offered = _instrument_arms(offer, offers)
    refuse_matching(call, "a LATE's two stages", "estimate each stage with grr.ate")
    learner = call.options.outcome
    take_up = Response(model.treatment.label, is_outcome=False, learner=learner and learner.for_take_up())
    stage = Stage(
        sample=replace(
            sample,
            model=replace(model, treatment=offer),
            responses=np.vstack([sample.responses.T, taken.codes(sample.treatment)]).T,
            treatment=offers,
            arm=offered.codes(offers),
        ),
        functional=ArmMeans(Target(offered.labels, is_instrument=True)),
        names=(taken.effect_name(1),),
        contrasts=TREATED_LESS_CONTROL,
        own_responses=(*(Response(outcome.label) for outcome in model.outcomes), take_up),
    )
    return finish(call, by_groups(call, stage, _ratios), Description("LATE", arms=taken.labels), model, dropped)


def _ratios(stage: Stage, options: Options) -> list[Record]:
    """The last response is take-up."""
    *reduced_forms, first = estimate(stage, options)
    records = []
    for reduced in reduced_forms:
        stages = Estimates.stack([reduced.effects, first.effects])
        effects = stages.map(partial(_ratio, stage.sample.model.treatment.label))
        records.append(
            replace(
                reduced,
                effects=effects,
                stages=stages,
                notices=tuple(dict.fromkeys([*reduced.notices, *first.notices])),
            )
        )
    return records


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
