"""The studies of one cross-section, each from a call to its outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..core.errors import DataError, FormulaError, GRRError, choose, listed
from ..formula.binding import bind
from ..formula.expressions import Expression
from ..formula.model import columns_of
from ..formula.syntax import mask_names
from ..frames.reader import Column, Reader
from ..functionals import Derivative, Estimand, Target, Traced, policy_functional
from ..samples.arms import Arms, conventional_order, distinct_values, read_arms, read_two_arms
from ..samples.binary_advice import binary_term
from .arms import against_control, arm_labels, contrast_study, functional_study, late_study
from .call import Call, Outcome, by_groups


def arms_effect(call: Call, estimand: str, control: Any = None, treated: Any = None) -> Outcome:
    estimand, reader = choose("estimand", estimand, ("ate", "att", "atc")), call.reader()
    selection = call.select(reader, discrete=True)
    sample, ledger = call.cross_section(selection, discrete=True)
    arms = read_arms(sample.model.treatment, sample.treatment, control, treated)
    if estimand == "att" and arms.treated is None:
        raise DataError(
            f"With several arms, the ATT needs the arm that it is for. Pass treated=, one of {listed(arms.levels[1:])}."
        )
    compared = range(1, len(arms.levels)) if arms.treated is None or estimand == "att" else [arms.treated]
    target = Target(arm_labels(arms), {"ate": None, "att": arms.treated, "atc": 0}[estimand])
    spelling = "estimand='{}'" if call.outcome is None else "grr.{}"
    populations = {0: spelling.format("atc")} | ({} if arms.treated is None else {arms.treated: spelling.format("att")})
    names, contrasts = against_control(arms, compared)
    study = by_groups(
        selection,
        sample.with_arms(arms.codes),
        target.arms,
        call.context(reader, populations=populations),
        lambda part, context: contrast_study(part, target, names, contrasts, context),
    )
    return Outcome.of(study, estimand.upper(), selection, ledger, call.partitioned, target.arms)


def _functional_effect(call: Call, title: str, make: Callable[[Reader, Expression], Estimand]) -> Outcome:
    reader = call.reader()
    selection = call.select(reader, discrete=False)
    sample, ledger = call.cross_section(selection, discrete=False)
    estimand = make(reader, sample.model.treatment)
    study = by_groups(
        selection, sample, (), call.context(reader), lambda part, context: functional_study(part, estimand, context)
    )
    return Outcome.of(study, title, selection, ledger, call.partitioned)


def marginal_effect(call: Call) -> Outcome:
    return _functional_effect(call, "AME", lambda reader, treatment: Derivative(wide=call.options.settings.has_learner))


def user_functional(call: Call, m: Any, sign: Any = None) -> Outcome:
    if not callable(m) or not (sign is None or callable(sign)):
        raise GRRError("m= and sign= must be functions, such as m=lambda df, gamma: gamma(df.assign(d=1)) - gamma(df).")
    return _functional_effect(call, "Functional", lambda reader, treatment: Traced(m, sign, reader))


def policy_effect(call: Call, policy: Any) -> Outcome:
    return _functional_effect(
        call, "Policy effect", lambda reader, treatment: Traced(policy_functional(policy, treatment), None, reader)
    )


def keyword_expression(reader: Reader, keyword: str, value: Any, as_labels: bool = False) -> Expression:
    """A keyword that takes a column's name, an array, or an expression such as 'np.log(y0)'."""
    if isinstance(value, str) and value not in reader.names and "(" in value:
        return bind(mask_names(value, reader.names).strip(), reader, as_labels)
    name = reader.name_of(keyword, value)
    return Expression(name.rstrip("="), {"_": Column(name, as_labels)})


def complier_effect(call: Call, instrument: Any, control: Any = None, treated: Any = None) -> Outcome:
    reader = call.reader()
    offer = keyword_expression(reader, "instrument", instrument, as_labels=True)
    selection = call.select(reader, discrete=True, others=columns_of([offer]))
    sample, ledger = call.cross_section(selection, discrete=True)
    model = sample.model
    for term in model.all_terms:
        if model.mentions_treatment(term) or offer.names <= term.names:
            raise FormulaError(
                f"The term {term.label} reads the treatment or the instrument. In grr.late, terms are covariates alone."
            )
    taken = read_two_arms(model.treatment, sample.treatment, control, treated)
    values = selection.evaluate(offer, sample.position)
    offered = _instrument_arms(offer, values)
    sample = replace(
        sample,
        model=replace(model, treatment=offer),
        treatment=taken.codes(sample.treatment).astype(float),
        arm=offered.codes(values),
    )
    name = taken.effect_name(1)
    study = by_groups(
        selection,
        sample,
        arm_labels(offered),
        call.context(reader),
        lambda part, context: late_study(part, offered, name, context),
    )
    return Outcome.of(study, "LATE", selection, ledger, False, arm_labels(taken))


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
