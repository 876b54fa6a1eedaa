"""Natural direct and indirect effects: the ATE, split at the mean of Y(1, M(0))."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ... import messages
from ...core.errors import DataError, FormulaError, GRRError
from ...core.notices import Log
from ...engine.estimate import estimate
from ...engine.options import Options
from ...engine.stage import Stage
from ...formula.encoding import Term, check_categories
from ...formula.model import Model, bind_terms, columns_of
from ...formula.parts import mask_terms
from ...formula.syntax import mask
from ...functionals import ArmMeans, Target
from ...inference.effects import Estimates
from ...record.description import Description
from ...record.record import Record
from ...record.timing import qualified
from ...samples.copies import check_no_copies
from ..arms import TREATED_LESS_CONTROL
from ..call import Call
from ..finishing import finish
from ..groups import by_groups
from .nested_mean import nested_mean
from .two_arms import check_covariates_alone, rows_of

# Of the means of Y(0), Y(1) and Y(1, M(0)).
PARTS = {"total": (-1, 1, 0), "direct": (-1, 0, 1), "indirect": (0, 1, -1)}


def mediation(call: Call, mediator: Any, control: Any = None, treated: Any = None) -> list[Record]:
    _check_learners(call.options)
    mediators = _mediator_terms(call, mediator)
    factors = [factor for term in mediators for factor in term.factors]
    selection = call.select(discrete=True, others=columns_of(factors))
    check_covariates_alone(selection.model, "grr.mediate")
    _check_roles(selection.model, mediators, call.roles.by)
    sample, dropped = call.cross_section(selection, discrete=True)
    sample, arms, left_out = call.two_arms(sample, control, treated)
    sample = replace(sample, table=sample.table | selection.table(factors, sample.position))
    check_categories(mediators, sample.table, len(sample))
    check_no_copies(replace(sample, model=replace(sample.model, terms=mediators, outcome_terms=None)))
    for factor in factors:
        values = np.asarray(factor.evaluate(sample.table))
        if (values == values[0]).all():
            raise DataError(f"The mediator {factor.label} is the same on every row used, so it carries no effect.")
    stage = Stage(
        sample=sample,
        functional=ArmMeans(Target(arms.labels)),
        names=(arms.effect_name(1),),
        contrasts=TREATED_LESS_CONTROL,
        needs_balance="a mediation",
    )
    call.log.tell(messages.mediation_assumes(tuple(term.label for term in mediators), arms.labels[0]))
    records = by_groups(call, stage, partial(_split, mediators))
    return finish(call, records, Description("Mediation", arms=arms.labels), sample.model, dropped, left_out=left_out)


def _split(mediators: tuple[Term, ...], stage: Stage, options: Options) -> list[Record]:
    options = replace(options.without_extrapolation(), needs_dummies=True)
    names = [qualified(stage.names[0], part) for part in PARTS]
    # Unlike an ATE's, this RA is never offered without weights.
    totals = estimate(replace(stage, names=(names[0],)), replace(options, estimator="RW"))
    stage = replace(stage, sample=rows_of(totals[0].fits[0], stage.sample), names=(names[1],))
    records = []
    for place, total in enumerate(totals):
        assert total.means is not None
        log = Log()
        crossed, fit = nested_mean(stage.with_response(place), mediators, total.fits[0].folds, options, log)
        new = [notice for notice in log.notices if notice not in total.notices]
        records.append(
            replace(
                total,
                effects=Estimates.stack([total.means, crossed]).linear(names, np.array(list(PARTS.values()), float)),
                fits=(replace(total.fits[0], label="covariates"), replace(fit, label="mediators")),
                means=None,
                notices=(
                    *total.notices,
                    *messages.merged({"the first stage": (), "the weights for the mediators": new}),
                ),
            )
        )
    return records


def _mediator_terms(call: Call, mediator: Any) -> tuple[Term, ...]:
    given = list(mediator) if isinstance(mediator, (list, tuple)) else [mediator]
    if not given or not all(isinstance(text, str) and text.strip() for text in given):
        raise GRRError("mediator= takes a column's name, a list of them, or terms such as 'hours + C(sector)'.")
    names = call.reader.names
    masked = " + ".join(mask(text) if text in names else mask_terms(text, names) for text in given)
    terms = bind_terms(masked, call.reader)
    if not terms:
        raise GRRError(f"mediator={mediator!r} names no column. Name the mediator's, as in mediator='hours'.")
    return tuple(replace(term, shared=call.options["interact"] is False) for term in terms)


def _check_roles(model: Model, mediators: tuple[Term, ...], by: str | None) -> None:
    for name in sorted({name for term in mediators for name in term.names}):
        if any(name in own.names for own in (model.treatment, *model.outcomes)) or name == by:
            raise FormulaError(f"mediator= reads {name}, which is the treatment, an outcome or by=. Take it out.")
        if any(name in term.names for term in model.all_terms):
            raise FormulaError(
                f"{name} is both in mediator= and among the terms, which must precede the treatment. Keep it in one."
            )


def _check_learners(options: Options) -> None:
    learner = options.outcome
    if learner is not None and learner.is_flexible and learner.predicts_probability:
        raise GRRError(
            "grr.mediate regresses predictions on the covariates, which a classifier cannot. Use the matching "
            "regressor, or outcome_model='logit'."
        )
