"""Fixed effects beside pyfixest's `feols`, both with clustered errors: a study that speed.py runs."""

import numpy as np
import pandas as pd

import genriesz_df as grr

COVARIATES = [f"x{number}" for number in range(10)]
TERMS = " + ".join(COVARIATES)
YEARS = 20


def schools(rows, levels):
    """Half are treated, and the effect is 1."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(rows, len(COVARIATES))), columns=COVARIATES)
    data["school"] = random.integers(levels, size=rows)
    data["year"] = random.integers(YEARS, size=rows)
    data["d"] = (random.random(rows) < 1 / (1 + np.exp(-0.3 * data.x0))).astype(int)
    data["y"] = data.d + data.x0 + np.sin(data.school) + 0.1 * data.year + random.normal(size=rows)
    return data


def ours(formula, data, **keywords):
    def call():
        result = grr.ate(formula, data, **keywords)
        return result.params["d"], result.bse["d"]

    return call


def study(race, check_near, time_over, at_most, peak_bytes):
    import pyfixest

    def feols(levels, data, terms=TERMS):
        def call():
            result = pyfixest.feols(f"y ~ d + {terms} | {levels}", data, vcov={"CRV1": "school"})
            return result.coef()["d"], result.se()["d"]

        return call

    data = schools(1_000_000, 50_000)
    for levels, bar in (("school", 2), ("school + year", 4)):
        own = ours(f"y ~ d | {TERMS} | {levels}", data, cluster="school")
        times, results = race([own, feols(levels, data)], rounds=3)
        check_near(1, *results)
        yield time_over(f"1,000,000 rows, 50,000 schools, | {levels}: ours / feols", *times, bar)
    panel = schools(600_000, 30_000)
    six = " + ".join(COVARIATES[:6])
    times, results = race(
        [ours(f"y ~ d | {six} | school", panel, cluster="school"), feols("school", panel, six)], rounds=3
    )
    check_near(1, *results)
    yield time_over("600,000 rows, 6 covariates, 30,000 schools: ours / feols", *times, 1.5)
    large, small = (
        peak_bytes(ours(f"y ~ d | {TERMS} | school", frame, cluster="school"))
        for frame in (data, schools(250_000, 12_500))
    )
    yield at_most(
        "the same over a quarter of it: memory", large / small, 4.4, f"{large / 1e6:.0f} / {small / 1e6:.0f} MB"
    )
