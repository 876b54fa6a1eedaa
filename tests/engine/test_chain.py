"""A g-formula, written as a design would write it, from the engine's chained steps alone."""

import itertools
from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from genriesz_df.api.estimators import estimate
from genriesz_df.core.notices import Log
from genriesz_df.data.frames.reader import Column
from genriesz_df.designs.finishing import finish
from genriesz_df.designs.groups import by_groups
from genriesz_df.designs.run import ESTIMANDS, Estimand
from genriesz_df.engine import Stage, chain, fit
from genriesz_df.functionals import ArmMeans, Target
from genriesz_df.inference.effects import Estimates
from genriesz_df.keywords.support import DESIGNS, Support
from genriesz_df.record.record import Description
from genriesz_df.record.traits import TRAITS, Traits
from tests.common import designs as common
from tests.common import test_common as suite
from tests.common.cases import Case

ARMS = ArmMeans(Target(("untreated", "treated")))
SUPPORTED = (
    "fixed_effects", "outcomes", "weights", "cluster", "two_way", "survey", "by", "indicator", "generator", "basis",
    "penalty", "link", "outcome_learner", "no_outcome_model", "estimator", "cross_fit", "repeats",
)  # fmt: skip


def always_less_never(later, stage, options):
    """The formula has every period's covariates, and a step takes those that are known by then."""

    def in_period(period, rows):
        unknown = {name for _, name in later[period:]}
        terms = tuple(term for term in stage.sample.model.terms if not term.names & unknown)
        arm = rows.sides if not period else later[period - 1][0][rows.position].astype(np.int8)
        return replace(stage, sample=replace(rows, model=replace(rows.model, terms=terms), arm=arm))

    first = fit(in_period(0, stage.sample), replace(options, needs_dummies=True))

    def mean(outcome, arm):
        stages = [first.stage]
        for period in range(1, len(later) + 1):
            rows = stages[-1].sample
            stages.append(in_period(period, rows.take(np.flatnonzero(rows.sides == arm))))
        return chain(first, arm, [(own.with_response(outcome), arm) for own in stages[1:]], Log())[0]

    means = [Estimates.stack([mean(outcome, 0), mean(outcome, 1)]) for outcome in range(len(stage.responses))]
    effects = [own.linear(stage.names, stage.contrasts) for own in means]
    return [replace(record, effects=own, means=None) for record, own in zip(first.records, effects)]


def g_formula(call, later):
    """`later` pairs each later treatment with the covariate that is seen just before it."""
    sample, dropped = call.cross_section(call.select(discrete=True), discrete=True)
    later = [(call.reader.read(Column(treatment)), covariate) for treatment, covariate in later]
    stage = Stage(sample.with_arms(lambda values: values.codes), ARMS, ("always",), np.array([[-1.0, 1.0]]))
    records = by_groups(call, stage, partial(always_less_never, later))
    return finish(call, records, Description("Regime effect", arms=ARMS.target.arms), sample.model, dropped)


@pytest.fixture
def regime_effect(monkeypatch):
    monkeypatch.setitem(ESTIMANDS, "regime", Estimand(g_formula))
    monkeypatch.setitem(DESIGNS, "regime", Support("regime", frozenset(SUPPORTED)))
    monkeypatch.setitem(TRAITS, "Regime effect", Traits("regime", "Effect on {outcome}", "regime effects"))

    def call(terms, data, periods=2, **keywords):
        later = [(f"d{period}", f"l{period}") for period in range(1, periods)]
        return estimate("regime", f"y ~ d0 | {terms}", data, keywords, later=later)

    return call


def course(size, periods=2):
    """Each treatment adds 1, and moves the next covariate by 1, which adds 1 and sways the next treatment."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"village": random.integers(40, size=size), "y": random.normal(size=size)})
    treated = covariate = 0
    for period in range(periods):
        covariate = data[f"l{period}"] = treated + random.normal(size=size)
        treated = data[f"d{period}"] = 1 * (random.random(size) < 1 / (1 + np.exp(0.3 - 0.6 * covariate)))
        data["y"] += treated + covariate
    return data


@pytest.mark.parametrize("generator", ["ukl", "sq"])
def test_with_binary_covariates_it_is_the_sum_over_their_cells(regime_effect, generator):
    data = course(3000).assign(l0=lambda df: 1 * (df.l0 > 0), l1=lambda df: 1 * (df.l1 > 0.5))
    means = np.zeros(2)
    for arm, l0, l1 in itertools.product((0, 1), repeat=3):
        so_far = data[(data.l0 == l0) & (data.d0 == arm)]
        share = (data.l0 == l0).mean() * (so_far.l1 == l1).mean()
        means[arm] += share * so_far.y[(so_far.l1 == l1) & (so_far.d1 == arm)].mean()
    found = regime_effect("l0 * l1", data, generator=generator).estimates["estimate"]
    np.testing.assert_allclose(found, means[1] - means[0], rtol=1e-7)


@pytest.mark.parametrize("generator", ["ukl", "sq"])
def test_the_influence_is_the_slope_in_each_rows_weight(regime_effect, generator):
    data = course(400).assign(y=lambda df: df.y + df.l1**2)

    def fitted(weights):
        return regime_effect(
            "l0 + l1", data.assign(w=weights), weights="w", generator=generator, cov_type="HC0", tol=1e-12
        )

    result = fitted(1.0)
    for row in range(12):
        up, down = (fitted(1 + step * (data.index == row)).params.iloc[0] for step in (1e-3, -1e-3))
        assert result.influence.iloc[row] == pytest.approx(len(data) * (up - down) / 2e-3, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("periods", "keywords"), [(2, {}), (2, {"cross_fit": True}), (3, {"cross_fit": True})])
def test_the_effect_through_later_covariates_is_counted(regime_effect, periods, keywords):
    terms = " + ".join(f"l{period}" for period in range(periods))
    result = regime_effect(terms, course(20_000, periods), periods, **keywords)
    assert abs(result.params.iloc[0] - (2 * periods - 1)) < 3 * result.bse.iloc[0] < 0.25


def test_a_longer_chain_needs_cross_fitting(regime_effect):
    with pytest.raises(grr.GRRError, match="needs cross-fitting"):
        regime_effect("l0 + l1 + l2", course(500, 3), 3)


def two_treatments(world):
    d = world.treat()
    between = 0.5 * d + world.noise(1.0)
    again = world.coin(1 / (1 + np.exp(0.25 - 0.5 * between)))
    y = world.level + d * world.effect + between + again + world.noise()
    data = world.people.assign(d=d, between=between, again=again, y=y)
    return common.Study(data, lambda counts, _: {"always": common.mean(world.effect, counts) + 1.5})


@pytest.fixture
def in_the_suite(regime_effect, monkeypatch):
    def function(formula, data, **keywords):
        return estimate("regime", formula, data, keywords, later=[("again", "between")])

    entry = common.Design(function, two_treatments, formula="{outcome} ~ d | between + {terms}", people=4000)
    monkeypatch.setitem(common.DESIGNS, "regime", entry)
    yield
    plt.close("all")


@pytest.mark.parametrize("options", [(), *((name,) for name in SUPPORTED)], ids="-".join)
def test_it_passes_the_common_suite(in_the_suite, options, tmp_path):
    case = Case("regime", options)
    suite.test_the_truth_is_recovered(case)
    suite.test_the_result_is_whole_after_a_file_or_a_pickle(case, tmp_path)
    suite.test_the_table_and_the_plot_show_what_was_done(case)
    suite.test_the_same_question_asked_another_way_has_the_same_answer(case)
    if options and options != ("outcomes",):
        suite.test_ignoring_an_option_would_show(case)


def test_it_has_the_methods_that_its_entry_lists_and_no_other(in_the_suite):
    suite.test_a_result_has_the_methods_that_the_table_lists_and_no_other("regime")
