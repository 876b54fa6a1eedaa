"""Simulations with known effects, and one small basis of each kind."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import genriesz_df as grr

FORMULA = "y ~ d | x1 + x2"


def network(inputs, outputs=8):
    torch = pytest.importorskip("torch")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.nn.Sequential(torch.nn.Linear(inputs, outputs), torch.nn.Tanh())


def squares(columns):
    return np.hstack([columns, columns**2])


def _splines():
    from sklearn.preprocessing import SplineTransformer

    return SplineTransformer(n_knots=3, extrapolation="linear")


SMALL_BASES = {
    "polynomial": lambda inputs: grr.Polynomial(2),
    "fourier": lambda inputs: grr.RandomFourier(12),
    "nystroem": lambda inputs: grr.Nystroem(12),
    "leaves": lambda inputs: grr.ForestLeaves(n_trees=3, max_leaves=4),
    "torch": lambda inputs: grr.TorchEmbedding(network(inputs)),
    "catchment": lambda inputs: grr.Catchment(10, neighbors=2),
    "transformer": lambda inputs: _splines(),
    "function": lambda inputs: squares,
    "auto": lambda inputs: "auto",
}


def _covariates(n, count, seed):
    random = np.random.default_rng(seed)
    return random, pd.DataFrame(random.uniform(-2, 2, (n, count)), columns=[f"x{i + 1}" for i in range(count)])


def confounded(n=600, seed=0):
    """The effect is 1 for everyone, and the difference in means is about 2.3. `before` is an earlier outcome."""
    random, data = _covariates(n, 2, seed)
    d = (random.random(n) < expit(0.6 * data.x1)).astype(int)
    y = d + 1.5 * data.x1 + 0.5 * data.x2 + 0.5 * random.normal(size=n)
    before = data.x2 + random.normal(size=n)
    return data.assign(d=d, y=y, before=before, after=before + y)


def encouraged(n=600, seed=0):
    """Taking d adds 1. The offer z depends on x1, and take-up on a trait that also moves y."""
    random, data = _covariates(n, 2, seed)
    z, trait = random.random(n) < expit(0.6 * data.x1), random.random(n)
    d = ((trait > 0.9) | (z & (trait > 0.1))).astype(int)
    return data.assign(z=z.astype(int), d=d, y=d + 1.5 * data.x1 + trait + 0.4 * random.normal(size=n))


def dosed(n=600, seed=0):
    """The slope in d is 1 for everyone, and that of y on d alone is about 1.9."""
    random, data = _covariates(n, 2, seed)
    d = 0.7 * data.x1 + random.normal(size=n)
    return data.assign(d=d, y=d + 1.5 * data.x1 + 0.5 * data.x2 + 0.5 * random.normal(size=n))


def curved(n=1500, seed=0):
    """The effect is 1. The confounding is in a square, so a linear formula gives about 2. Units are far apart."""
    random, data = _covariates(n, 2, seed)
    d = (random.random(n) < expit(0.8 * (data.x1**2 - 4 / 3))).astype(int)
    y = d + data.x1**2 + np.sin(data.x2) + 0.5 * random.normal(size=n)
    return data.assign(d=d, y=y, x1=5e4 + 2e4 * data.x1, x2=1e-3 * data.x2)


def ate_functional(df, gamma):
    return gamma(df.assign(d=1)) - gamma(df.assign(d=0))


def assert_recovers(result, truth, largest_error):
    """Within four standard errors, and with a standard error small enough for that to mean something."""
    estimate, error = result.params.iloc[0], result.bse.iloc[0]
    assert error < largest_error
    assert abs(estimate - truth) < 4 * error
