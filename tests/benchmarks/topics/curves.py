"""Dose responses, quantile effects, decompositions and mediation."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import optimize, special

import genriesz_df as grr
from tests.benchmarks.cell import Cell, scored, verdict
from tests.benchmarks.populations import MASS, Population, U, V, bend, effect, mean

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
LEVELS = np.linspace(-1.5, 1.5, 7)
CLUSTER_SLOPE = 0.3  # the spread of the effect between clusters, in `Population.frame`


def fit(function, population, data, **keywords):
    roles = {"cluster": "g" if population.clusters else None, "weights": "w" if population.weighted else None}
    return function("y ~ d | " + " + ".join(population.names), data, **roles, **keywords)


def covers(result, truths, random):
    band = result.bootstrap(reps=499, seed=int(random.integers(2**31)))
    return verdict(((band.band_low <= truths) & (truths <= band.band_high)).all())


def dose_response(population, random):
    """The curve is a hyperbola, which the default spline only approximates."""
    df = population.frame(random)
    df["d"] = 0.5 * df.u + random.standard_normal(len(df))
    df["y"] = 1 + df.u + 0.5 * df.v + df.d * effect(df.u, df.v) + 0.3 * np.hypot(1, df.d) + df.noise
    result = fit(grr.dose_response, population, df, at=LEVELS)
    truths = 1 + LEVELS + 0.3 * np.hypot(1, LEVELS)
    found = {f"at {LEVELS[place]:g}": scored(result, truths[place], place) for place in (0, 3, 5)}
    return found | {"joint band": covers(result, truths, random)}


@cache
def quantile_effects(population, estimand):
    among = MASS * (special.expit(population.logit(U, V)) if estimand == "att" else 1)

    def quantile(arm, q):
        centre = population.baseline(U, V) + arm * effect(U, V)
        spread = np.hypot(population.treated_noise, CLUSTER_SLOPE * bool(population.clusters)) if arm else 1
        return optimize.brentq(lambda y: among @ special.ndtr((y - centre) / spread) / among.sum() - q, -20, 20)

    return np.array([quantile(1, q) - quantile(0, q) for q in QUANTILES])


def qte(population, random, estimand="ate", **keywords):
    result = fit(grr.qte, population, population.frame(random), q=QUANTILES, estimand=estimand, **keywords)
    truths = quantile_effects(population, estimand)
    found = {f"q {QUANTILES[place]}": scored(result, truths[place], place) for place in (0, 2, 3)}
    return found | {"joint band": covers(result, truths, random)}


def qte_with_logistic_noise(population, random):
    """Only the logit outcome model is right: the noise is logistic, and the propensity bends in what moves y."""
    df = population.frame(random)
    df["d"] = (random.random(len(df)) < special.expit(population.logit(df.u, df.v) + 0.5 * bend(df.u))).astype(int)
    df["y"] = df.d + 1.5 * df.u + random.logistic(size=len(df))
    result = fit(grr.qte, population, df, q=0.25, outcome_model="logit")
    return {"q 0.25": scored(result, 1)}


def decompose(population, random):
    result = fit(grr.decompose, population, population.frame(random))
    propensity = special.expit(population.logit(U, V))
    explained = mean(population.baseline(U, V), propensity) - mean(population.baseline(U, V), 1 - propensity)
    unexplained = population.truth("att")
    truths = [explained + unexplained, explained, unexplained]
    found = {name: scored(result, truths[place], place) for place, name in enumerate(result.params.index[:3])}
    # x0 is (u + v) / √covariates, plus a part that neither the treatment nor the outcome depends on.
    design = np.column_stack([np.ones_like(U), U, V]) * np.sqrt(MASS * (1 - propensity))[:, None]
    slopes = np.linalg.lstsq(design, design[:, 0] * population.baseline(U, V), rcond=None)[0][1:]
    part = (mean(U + V, propensity) - mean(U + V, 1 - propensity)) * slopes.sum() / population.covariates
    return found | {"x0's part": scored(result, part, 3)}


@dataclass(frozen=True)
class Mediated(Population):
    """The treatment moves a normal mediator by 0.6. Its slope is 0.5 in the controls, and 0.8 in the treated."""

    def mediated(self, random):
        df = self.frame(random)
        df["m"] = 0.6 * df.d + 0.4 * df.v + random.standard_normal(self.n)
        bent = (np.cos(df.m) - np.exp(-0.58)) * df.d * ("outcome" in self.wrong)
        return df.assign(y=df.y + (0.5 + 0.3 * df.d) * df.m + bent)

    @property
    def truths(self):
        indirect = 0.8 * 0.6 + np.exp(-0.58) * (np.cos(0.6) - 1) * ("outcome" in self.wrong)
        return [1 + indirect, 1, indirect]


def mediate(population, random, **keywords):
    result = fit(grr.mediate, population, population.mediated(random), mediator="m", **keywords)
    return {name: scored(result, population.truths[place], place) for place, name in ((1, "direct"), (2, "indirect"))}


def cells():
    surveyed = "50 clusters and sampling weights"
    variants = {
        "plain": {},
        "outcome wrong": {"wrong": "outcome"},
        "weights wrong": {"wrong": "weights"},
        surveyed: {"clusters": 50, "weighted": True},
    }

    def each(label, run, names=("outcome wrong", "weights wrong", surveyed), kind=Population):
        return [Cell("Curves", f"{label}, {name}", kind(**variants[name]), run) for name in names]

    return [
        *each("mediate", mediate, kind=Mediated),
        *each("qte", qte, ("outcome wrong", surveyed)),
        *each("decompose", decompose),
        *each("dose_response", dose_response, ("plain", surveyed)),
        *each("qte, logit outcome", qte_with_logistic_noise, ("weights wrong",)),
        # A linear model of a probability is seldom right, so here neither model is.
        *each("qte, linear outcome wrong", qte, ("weights wrong",)),
        *each("mediate, cross-fitted", partial(mediate, cross_fit=True, folds=3), ("outcome wrong",), Mediated),
    ]
