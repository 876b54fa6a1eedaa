"""Small samples, and a separate short computation of balanced means and their covariance, with no package code."""

import numpy as np
import pandas as pd
from scipy.special import expit

FORMULA = "y ~ d | x1 + x2"
PANEL = {"unit": "unit", "time": "time"}
GENERATORS = ["sq", "ukl", "bkl", "bp", "pu"]


def cross_section(n=180, seed=0):
    random = np.random.default_rng(seed)
    x1, x2, g = random.normal(size=n), random.normal(size=n), random.integers(18, size=n)
    d = (random.random(n) < expit(0.4 * x1 - 0.2)).astype(int)
    y = x1 + 0.5 * x2**2 + d * (1 + 0.5 * x1) + random.normal(size=18)[g] * (0.5 + 0.5 * d) + random.normal(size=n)
    df = pd.DataFrame({"y": y, "d": d, "x1": x1, "x2": x2, "g": g, "h": random.integers(12, size=n)})
    df = df.assign(w=random.uniform(0.5, 2, n), group=random.choice(["a", "b"], n), time=random.integers(2, size=n))
    df = df.assign(arm=random.choice(["none", "cash", "food"], n), before=x1 + random.normal(size=n))
    df["took"] = (random.random(n) < 0.15 + 0.6 * d).astype(int)
    return df.set_axis(random.permutation(n) + 1000)


def panel(n=100, periods=5, starts=(2, 3, np.inf), seed=0):
    """Long data, sorted by unit and time. `first` is infinite for the never treated; x2 and w vary over time."""
    random = np.random.default_rng(seed)
    first = np.resize(np.array(starts, dtype=float), n)
    units = pd.DataFrame({"unit": np.arange(n), "first": first, "x1": random.normal(size=n) + 0.2 * np.isfinite(first)})
    units = units.assign(g=random.integers(14, size=n), group=random.choice(["a", "b"], n))
    df = units.merge(pd.DataFrame({"time": np.arange(periods)}), how="cross")
    df = df.assign(
        d=(df.time >= df["first"]).astype(int), x2=random.normal(size=len(df)), w=random.uniform(0.5, 2, len(df))
    )
    effect = df.d * (1 + df.time + 3 * (df["first"] == starts[0]))
    return df.assign(y=df.x1 * (1 + 0.3 * df.time) + effect + random.normal(size=len(df)))


def columns(df):
    return np.column_stack([np.ones(len(df)), df.x1, df.x2])


def balanced_mean(x, y, w, arm, target):
    """The arm's mean under weights floor + exp(x'b) that match the target; the floor is 1 if the target has the arm."""
    if (arm == target).all():
        return w[arm] @ y[arm] / w[arm].sum()
    floor, goal, x, own, b = float((arm & target).any()), w[target] @ x[target], x[arm], w[arm], np.zeros(x.shape[1])
    for _ in range(100):
        tilt = own * np.exp(x @ b)
        step = np.linalg.solve((x.T * tilt) @ x, goal - (floor * own + tilt) @ x)
        b += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-9:
            return own * (floor + np.exp(x @ b)) @ y[arm] / goal[0]
    raise AssertionError("the witness did not converge")


def scores(estimate, w):
    """A row for each observation: the estimate's derivative in the logarithm of its weight."""
    centre = np.atleast_1d(estimate(w))
    return np.array([(estimate(w * (1 + 1e-6 * step)) - centre) / 1e-6 for step in np.eye(len(w))])


def sandwich(rows, cluster=None):
    """HC0, or CRV1."""
    if cluster is None:
        return rows.T @ rows
    sums = pd.DataFrame(rows).groupby(np.asarray(cluster)).sum().to_numpy()
    return sums.T @ sums * len(sums) / (len(sums) - 1)


def jackknife(fit, df, column):
    """The covariance from leaving out each value of `column` in turn."""
    estimates = np.array([fit(df[df[column] != value]).params for value in df[column].unique()])
    centred = estimates - estimates.mean(axis=0)
    return centred.T @ centred * (len(centred) - 1) / len(centred)


def assert_matches(result, values, covariance):
    np.testing.assert_allclose(result.params, values, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(result.cov_params(), covariance, atol=1e-5 * np.max(covariance))


def assert_same(result, other):
    np.testing.assert_allclose(result.params, other.params, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(result.cov_params(), other.cov_params(), rtol=1e-6, atol=1e-10)
