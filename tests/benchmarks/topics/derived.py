"""Ratios, contrasts, combinations, projections and sorted effects."""

from functools import partial

import numpy as np
import pandas as pd

import genriesz_df as grr
from tests.benchmarks.cell import Cell, scored, verdict
from tests.benchmarks.populations import Population, U, V, effect, mean

SECTION = "Derived results"
GRID = pd.DataFrame({"x0": np.linspace(-1.5, 1.5, 13)})
LEVEL = 2  # added to the outcome, so that both arms' means are far from zero


def fit(population, df, estimator=grr.ate, outcome="y", **keywords):
    roles = {"cluster": "g" if population.clusters else None, "weights": "w" if population.weighted else None}
    return estimator(f"{outcome} ~ d | {' + '.join(population.names)}", df, **roles, **keywords)


def line(among):
    """The projection of the effect on u, in the population with the density `among`."""
    moments = [[mean(U ** (row + column), among) for column in range(2)] for row in range(2)]
    return np.linalg.solve(moments, [mean(effect(U, V) * U**power, among) for power in range(2)])


def heterogeneity(population, random, **keywords):
    """x0 is among the terms, and `high` is a step in it that they do not span. The effect is linear in x0."""
    df = population.frame(random).assign(high=lambda df: df.x0 > 0)
    result = fit(population, df, **keywords)
    slope = 0.8 / np.sqrt(population.covariates)
    linear = result.heterogeneity("x0", df)
    curve = linear.predict(GRID, reps=999, seed=int(random.integers(2**31)))
    truths = 1 + slope * GRID.x0
    return {
        "slope on a term": scored(linear, slope, 1),
        "step outside the terms": scored(result.heterogeneity("high", df), slope * 4 / np.sqrt(2 * np.pi), 1),
        "joint band": verdict(((curve.band_low <= truths) & (truths <= curve.band_high)).all()),
    }


def on_the_treated(population, random):
    df = population.frame(random)
    truths = line(1 / (1 + np.exp(-population.logit(U, V))))
    return {"slope": scored(fit(population, df, grr.att).heterogeneity("u", df), truths[1], 1)}


def on_compliers(population, random):
    df = population.encouraged(random)
    result = fit(population, df, grr.late, instrument="z").heterogeneity("u", df)
    return {"slope": scored(result, line(population.complier_share(U))[1], 1)}


def from_results(population, random):
    """The second outcome lacks a fifth of the rows, and its effect is larger by 1."""
    df = population.frame(random)
    other = (df.y + df.d + random.standard_normal(len(df))).mask(random.random(len(df)) < 0.2)
    df = df.assign(y=df.y + LEVEL, other=other)
    first = fit(population, df)
    both = grr.combine({"a": first, "b": fit(population, df, outcome="other")})
    control = LEVEL + mean(population.baseline(U, V))
    return {
        "risk ratio": scored(first.ratio(), 1 + 1 / control),
        "contrast of two fits": scored(both.contrast("d[b] - d[a]"), 1),
    }


def constant_effect(population, random):
    df = population.frame(random)
    df = df.assign(y=df.y + df.d * (1 - effect(df.u, df.v)))
    result = fit(population, df, grr.sorted_effects, seed=int(random.integers(2**31)))
    return {
        "top group": scored(result, 1, 4),
        "top less bottom": scored(result, 0, 5),
        "equality test": verdict(result.equality_test().pvalue > 0.05),
    }


def cells():
    variants = {
        "outcome wrong": {"wrong": "outcome"},
        "weights wrong": {"wrong": "weights"},
        "50 clusters": {"clusters": 50},
        "sampling weights": {"weighted": True},
    }
    runs = {
        "sorted_effects, constant effect": (constant_effect, list(variants)),
        "heterogeneity": (heterogeneity, list(variants)),
        "heterogeneity, cross-fitted": (partial(heterogeneity, cross_fit=True), ["outcome wrong"]),
        "heterogeneity, att": (on_the_treated, ["weights wrong"]),
        "heterogeneity, late": (on_compliers, ["weights wrong"]),
        "ratio and combine": (from_results, list(variants)),
    }
    return [
        Cell(SECTION, f"{label}, {name}", Population(**variants[name]), run)
        for label, (run, names) in runs.items()
        for name in names
    ]
