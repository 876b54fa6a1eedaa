"""Nineteen quantiles and a curve at twenty levels, each beside one average effect."""

import numpy as np

import genriesz_df as grr

ROWS = 200_000
BAR = 5


def pairs(covariates, **keywords):
    """For each piece of work, the call and the single effect that it is held against."""
    data = grr.datasets.binary_treatment(ROWS, covariates, clusters=1000)
    data.attrs = {}
    data["dose"] = 0.5 * data.x1 + np.random.default_rng(1).standard_normal(ROWS)
    terms = " + ".join(f"x{number + 1}" for number in range(covariates))

    def call(function, treatment, **own):
        return lambda: function(f"y ~ {treatment} | {terms}", data, **keywords, **own).bse

    for model in ("logit", "linear"):
        quantiles = call(grr.qte, "d", q=np.arange(1, 20) / 20, outcome_model=model)
        yield f"19 quantiles, {model} / ate", quantiles, call(grr.ate, "d")
    yield "20 levels / ame", call(grr.dose_response, "dose"), call(grr.ame, "dose")


def races():
    """A name and two calls, for speed.py to time."""
    for covariates, keywords in ((5, {}), (20, {}), (20, {"cluster": "village"})):
        for work, *calls in pairs(covariates, **keywords):
            yield f"{ROWS:,} x {covariates}{', clusters' * bool(keywords)}: {work}", calls
