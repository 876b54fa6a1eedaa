"""Staggered cross-sections, triple differences and switchers, also with one of the two models wrong.

The covariate is normal in each arm. With equal variances the log odds between arms are linear in it, as the default
weights take them to be; unequal variances make the weights' model wrong. A trend in its square makes the outcome's so.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import genriesz_df as grr
from tests.benchmarks.cell import Cell, scored, verdict

PERIODS = np.arange(1, 4)
STARTS = np.array([0, 2, 3])
COHORT_SHARES = np.array([0.4, 0.3, 0.3])
ELIGIBLE_SHARES = np.array([0.4, 0.5, 0.65])
COHORT_MEANS = np.array([0.0, 0.4, 0.2])
ELIGIBLE_SHIFT = 0.3


@dataclass(frozen=True)
class Policy:
    """The effect is 1 + 0.5 · event + 0.5 · x. With `states`, cohorts are theirs, and each has shocks of its own."""

    size: int
    is_panel: bool
    is_triple: bool = False
    wrong: str = ""
    states: int = 0
    two_periods: bool = False

    def draw(self, random):
        state = random.integers(self.states, size=self.size) if self.states else np.arange(self.size)
        cohort = random.choice(3, self.states or self.size, p=COHORT_SHARES)[state]
        eligible = random.random(self.size) < (ELIGIBLE_SHARES[cohort] if self.is_triple else 1)
        spread = np.where((cohort > 0) & eligible, 0.7, 1.0) if self.wrong == "weights" else 1.0
        x = COHORT_MEANS[cohort] + ELIGIBLE_SHIFT * eligible + spread * random.normal(size=self.size)
        owner = np.repeat(np.arange(self.size), len(PERIODS) if self.is_panel else 1)
        time = np.tile(PERIODS, self.size) if self.is_panel else random.choice(PERIODS, self.size)
        columns = {"state": state, "g": STARTS[cohort], "q": eligible, "x": x}
        data = pd.DataFrame({"unit": owner, "time": time} | {name: own[owner] for name, own in columns.items()})
        data["d"] = (data.g > 0) & (time >= data.g) & data.q
        trend = 0.5 * x + 0.2 * x**2 * (self.wrong == "outcome") + self.is_triple * (cohort * (1 + x / 4) + eligible)
        shocks = 0.3 * random.normal(size=(self.states, 4))[state[owner], time] if self.states else 0
        effect = 1 + 0.5 * (time - data.g) + 0.5 * data.x
        data["y"] = data.d * effect + trend[owner] * time + data.x + shocks + random.normal(size=len(data))
        return data[(time < 3) & (data.g < 3)] if self.two_periods else data

    def truth(self, cells):
        """Of the average over some (cohort's place, event time)."""
        cohort, event = np.array(cells).T
        share = COHORT_SHARES * (ELIGIBLE_SHARES if self.is_triple else 1)
        return np.average(1 + 0.5 * event + 0.5 * (COHORT_MEANS[cohort] + ELIGIBLE_SHIFT), weights=share[cohort])

    def fit(self, random, **keywords):
        keywords |= {"unit": "unit"} if self.is_panel else {}
        keywords |= {"eligible": "q"} if self.is_triple else {}
        keywords |= {"cluster": "state"} if self.states else {}
        keywords.setdefault("cov_type", "auto" if keywords.get("cluster") or keywords.get("unit") else "HC2")
        return grr.did("y ~ d | x", self.draw(random), time="time", cohort="g", **keywords)


@dataclass(frozen=True)
class Doses:
    """Units rise from 0 by one or two doses, or fall from 2 by one. A dose adds 1 + 0.5 · x, and has no lags."""

    size: int
    wrong: str = ""

    def fit(self, random):
        cohort = random.choice(3, self.size, p=COHORT_SHARES)
        initial = random.choice([0, 2], self.size)
        step = np.where(initial == 0, random.choice([1, 2], self.size), -1)
        spread = np.where(cohort > 0, 0.7, 1.0) if self.wrong == "weights" else 1.0
        x = 0.4 * (cohort > 0) + spread * random.normal(size=self.size)
        time = PERIODS[:, None]
        change = step * ((cohort > 0) & (time >= STARTS[cohort]))
        trend = 0.5 * x + 0.2 * x**2 * (self.wrong == "outcome") + 0.5 * initial
        y = change * (1 + 0.5 * x) + trend * time + random.normal(size=change.shape)
        columns = {"unit": np.arange(self.size), "time": time, "x": x, "d": initial + change, "y": y}
        data = pd.DataFrame({name: np.broadcast_to(own, y.shape).ravel() for name, own in columns.items()})
        return grr.did("y ~ d | x", data, unit="unit", time="time", switchers=True)


def two_periods(population, random):
    return {"": scored(population.fit(random), population.truth([(1, 0)]))}


def staggered(population, random, comparison="never"):
    cells = population.fit(random, comparison=comparison)
    return {
        "overall": scored(cells.aggregate("overall"), population.truth([(1, 0), (1, 1), (2, 0)])),
        "calendar 3": scored(cells.aggregate("calendar"), population.truth([(1, 1), (2, 0)]), 1),
        "balanced event 0": scored(cells.aggregate("event", balanced=1), population.truth([(1, 0)])),
        "pre-trend test": verdict(cells.pretrend_test().pvalue > 0.05),
    }


def not_yet(population, random):
    return staggered(population, random, "not_yet")


def switchers(population, random):
    events = population.fit(random).aggregate("event")
    truth = 1.25 * (1 + 0.5 * 0.4)  # the mean step, times the mean effect of a dose
    return {"placebo": scored(events, 0, 0), "event 0": scored(events, truth, 1), "event 1": scored(events, truth, 2)}


def cells():
    right = {"": {}}
    wrong = {"outcome model wrong": {"wrong": "outcome"}, "weights wrong": {"wrong": "weights"}}
    states = {"50 states": {"states": 50}}
    panel = Policy(1000, is_panel=True, is_triple=True)
    waves = Policy(5000, is_panel=False, is_triple=True)
    designs = [
        ("staggered cross-sections", staggered, Policy(3000, is_panel=False), wrong | states),
        ("triple, staggered panel", staggered, panel, wrong),
        ("triple, staggered panel, not yet", not_yet, panel, right),
        ("triple, staggered cross-sections, not yet", not_yet, waves, right),
        ("triple, two-period panel", two_periods, replace(panel, two_periods=True), wrong),
        ("triple, two cross-sections", two_periods, replace(waves, two_periods=True), wrong | states),
        ("switchers", switchers, Doses(1000), wrong),
    ]
    return [
        Cell("Difference in differences", ", ".join(filter(None, (name, variant))), replace(population, **own), run)
        for name, run, population, variants in designs
        for variant, own in variants.items()
    ]
