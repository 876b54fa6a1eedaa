"""Small frames with a known truth, and a way to read a refusal."""

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr

OLS = {"generator": "sq", "interact": False}


def pupils(n=600):
    data = grr.datasets.binary_treatment(n)
    return data.assign(school=data.index % 5, year=data.index % 3, g=np.where(data.x3 > 0, "a", "b"))


def panel(units, periods, cohorts):
    """The effect of `on` is 1. A cohort of 0 is never treated."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.arange(units).repeat(periods), "t": np.tile(1 + np.arange(periods), units)})
    data["g"] = np.array(cohorts)[data.unit % len(cohorts)]
    data["on"] = 1 * ((data.g > 0) & (data.t >= data.g))
    return data.assign(
        y=data.on + random.normal(size=units)[data.unit] + 0.2 * (data.t + random.normal(size=len(data)))
    )


def strata(size, n=6000):
    """The strata and x both confound an effect of 1 on everyone. Every stratum has both arms."""
    random = np.random.default_rng(0)
    stratum = np.arange(n) // size
    x, other, noise = random.normal(size=(3, n))
    level = random.normal(size=n // size + 1)[stratum]
    d = 1 * (random.random(n) < 1 / (1 + np.exp(-1.2 * x - level)))
    data = pd.DataFrame({"s": stratum, "x": x, "x2": other, "d": d, "y": 2 * level + d + x + noise})
    return data[data.groupby("s").d.transform("nunique") == 2].reset_index(drop=True)


def refusal(function, *arguments, **keywords):
    with pytest.raises(grr.GRRError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)
