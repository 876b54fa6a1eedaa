"""grr.ols and grr.iv beside pyfixest, with the same estimates and errors: a study that speed.py runs."""

import numpy as np
import pandas as pd

import genriesz_df as grr
from tests.benchmarks.speed_fixed_effects import COVARIATES, schools

SIX = " + ".join(COVARIATES[:6])


def careers(movers, workers=80_000, firms=6000, years=8):
    """In each year, the share `movers` take a job at any firm."""
    random = np.random.default_rng(0)
    rows = workers * years
    starts = (np.arange(rows) % years == 0) | (random.random(rows) < movers)
    data = pd.DataFrame(random.normal(size=(rows, 3)), columns=["d", "x0", "x1"])
    data = data.assign(worker=np.arange(rows) // years, firm=random.integers(firms, size=rows)[np.cumsum(starts) - 1])
    return data.assign(y=data.d + data.x0 + np.sin(data.worker) + np.cos(data.firm) + random.normal(size=rows))


def study(race, check_equal, faster, time_over):
    import pyfixest

    def times(function, formula, theirs, data, cluster=None, **keywords):
        def own():
            result = function(formula, data, cov_type="CRV1" if cluster else "HC1", cluster=cluster, **keywords)
            return result.params["d"], result.bse["d"]

        def peer():
            result = pyfixest.feols(theirs, data, vcov={"CRV1": cluster} if cluster else "hetero")
            return result.coef()["d"], result.se()["d"]

        best, results = race([own, peer], 3)
        check_equal(*results, 1e-5)
        return best

    found = times(grr.ols, f"y ~ d | {SIX} | school", f"y ~ d + {SIX} | school", schools(1_000_000, 50_000), "school")
    yield time_over("ols, 1,000,000 rows, 50,000 schools: ours / feols", *found, 1)
    for movers in (0.1, 1):
        formulas = "y ~ d | x0 + x1 | worker + firm", "y ~ d + x0 + x1 | worker + firm"
        found = times(grr.ols, *formulas, careers(movers), "worker")
        yield time_over(f"ols, 80,000 workers, 6,000 firms, {movers:.0%} move: ours / feols", *found, 1.5)
    data = schools(1_000_000, 50).assign(d=lambda df: df.d + df.x8 + df.x9)
    own, theirs = times(grr.iv, f"y ~ d | {SIX}", f"y ~ {SIX} | d ~ x8 + x9", data, instrument="x8 + x9")
    yield faster("2SLS, 1,000,000 rows: feols / ours", theirs, own, 2)
