"""Targets outside the data, outcomes that are missing at random, and stratified surveys."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import genriesz_df as grr
from tests.benchmarks.cell import Cell, scored

ROWS = 600
SHIFT = 0.4
SECTION = "Other populations and surveys"


@dataclass(frozen=True)
class Population:
    """`wrong` names the model that is misspecified. A clustered one has 60 clusters, and sampling weights."""

    wrong: str = ""
    clustered: bool = False

    @property
    def bend(self):
        return 0.3 * (self.wrong == "outcome")

    @property
    def keywords(self):
        return {"cluster": "unit", "weights": "w"} if self.clustered else {}

    def draw(self, random):
        unit = np.arange(ROWS) % 60
        columns = {"x": random.normal(size=ROWS), "d": random.integers(2, size=ROWS), "w": random.uniform(1, 3, ROWS)}
        return pd.DataFrame(columns).assign(unit=unit, stratum=unit // 2)

    def outcome(self, frame, random):
        shocks = 0.4 * self.clustered * random.normal(size=(2, 60))[:, frame.unit]
        effect = 1 + frame.x + self.bend * frame.x**2 + shocks[1]
        return frame.x + frame.d * effect + shocks[0] + random.normal(size=ROWS)


def transported(population, random):
    """Normal covariates of one spread have a log-linear density ratio, so only another spread makes it wrong."""
    data = population.draw(random)
    data["y"] = population.outcome(data, random)
    spread = 0.7 if population.wrong == "weights" else 1.0
    target = pd.DataFrame({"x": random.normal(SHIFT, spread, 300), "people": random.uniform(1, 3, 300)})
    effect = 1 + SHIFT + population.bend * (SHIFT**2 + spread**2)
    own = population.keywords
    in_sample = grr.ate("y ~ d | x", data, target=target, target_weights="people" if own else None, **own)
    return {
        "effect in a sample": scored(in_sample, effect),
        "effect at known means": scored(grr.ate("y ~ d | x", data, target={"x": SHIFT}, **own), effect),
        "calibrated mean": scored(grr.calibrate("y ~ x", data[data.d == 1], target=target, **own), SHIFT + effect),
    }


def reweighted(population, random):
    """The chance of being in an arm with an outcome is a logit, unless the weights are wrong."""
    data = population.draw(random)
    index = 0.4 * data.x - 0.3 * (population.wrong == "weights") * np.minimum(data.x**2, 3)
    draw = random.random(ROWS)
    is_treated = draw < expit(-0.6 + index)
    is_control = draw > 1 - expit(-0.6 - index)
    data["d"] = np.where(is_treated | is_control, is_treated, data.d)
    data["y"] = population.outcome(data, random).where(is_treated | is_control)
    return {"ATE": scored(grr.ate("y ~ d | x", data, missing="reweight", **population.keywords), 1 + population.bend)}


def surveyed(population, random):
    """Thirty strata of two units. The effect differs by stratum, which the design takes out of the noise."""
    data = population.draw(random)
    data["y"] = population.outcome(data, random) + data.d * (data.stratum - 14.5) / 10
    result = grr.ate("y ~ d | x", data, survey_strata="stratum", **population.keywords)
    truth = 1 + population.bend
    return {"default": scored(result, truth), "CRV3": scored(result.with_covariance("CRV3"), truth)}


def cells():
    populations = {
        "outcome model wrong": Population("outcome"),
        "weights wrong": Population("weights"),
        "clusters and weights": Population(clustered=True),
    }
    runs = {"target=": transported, "missing='reweight'": reweighted}
    found = [
        Cell(SECTION, f"{name}, {case}", population, run)
        for name, run in runs.items()
        for case, population in populations.items()
    ]
    return [*found, Cell(SECTION, "survey_strata=, outcome model wrong", Population("outcome", True), surveyed)]
