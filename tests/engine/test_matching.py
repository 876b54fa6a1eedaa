"""Matching against a brute-force search."""

import numpy as np
import pytest

import genriesz_df as grr
from tests.simulation import frame

MATCH = {"riesz_method": "nn_matching"}


def coarse(seed=0):
    return frame(seed=seed).assign(x1=lambda df: df.x1.round(0), x2=lambda df: (2 * df.x2).round(0))


def brute_force_shares(data, neighbors):
    points = (data[["x1", "x2"]] / data[["x1", "x2"]].std(ddof=0)).to_numpy()
    distances = ((points[:, None] - points) ** 2).sum(axis=2)
    distances[data.d.to_numpy()[:, None] == data.d.to_numpy()] = np.inf
    matched = distances <= np.sort(distances, axis=1)[:, [neighbors - 1]] + 1e-10
    return matched / matched.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("data", [frame(), coarse()], ids=["continuous", "ties"])
@pytest.mark.parametrize("neighbors", [1, 4])
def test_estimates_by_brute_force(data, neighbors):
    shares, sign = brute_force_shares(data, neighbors), 2 * data.d - 1
    for function, target in [(grr.ate, np.ones(len(data), dtype=bool)), (grr.att, data.d == 1)]:
        result = function("y ~ d | x1 + x2", data, neighbors=neighbors, **MATCH)
        fitted = result.nuisances
        residual = data.y - fitted["gamma"]
        corrected = fitted["gamma_treated"] - fitted["gamma_control"] + sign * (residual - shares @ residual)
        expected = [(sign * (data.y - shares @ data.y))[target].mean(), corrected[target].mean()]
        np.testing.assert_allclose(result.estimates.loc[["RW", "ARW"], "estimate"], expected)


def test_variance_of_abadie_and_imbens_by_brute_force():
    data = frame()
    shares, treated, y = brute_force_shares(data, 2), data.d.to_numpy() == 1, data.y.to_numpy()
    points = (data[["x1", "x2"]] / data[["x1", "x2"]].std(ddof=0)).to_numpy()
    distances = ((points[:, None] - points) ** 2).sum(axis=2) + 1e9 * (np.eye(len(y)) + (treated[:, None] != treated))
    local = (y - y[distances.argmin(axis=1)]) ** 2 / 2
    effects = (y - shares @ y)[treated]
    reuse = shares[treated].sum(axis=0) ** 2 - (shares[treated] ** 2).sum(axis=0)
    expected = np.sqrt(((effects - effects.mean()) ** 2).sum() + reuse @ local) / treated.sum()
    assert grr.att("y ~ d | x1 + x2", data, neighbors=2, estimator="rw", **MATCH).bse.iloc[0] == pytest.approx(expected)


def test_ties_never_depend_on_row_order():
    fits = [grr.ate("y ~ d | x1 + x2", coarse().sample(frac=1, random_state=seed), **MATCH) for seed in (0, 1)]
    np.testing.assert_allclose(fits[0].estimates, fits[1].estimates, rtol=1e-9)


def test_matching_a_wide_did_is_matching_the_change():
    data = frame()
    changes = grr.att("I(y - x3) ~ d | x1 + x2", data, **MATCH)
    np.testing.assert_allclose(grr.did("y ~ d | x1 + x2", data, pre="x3", **MATCH).tidy(), changes.tidy())


@pytest.mark.parametrize(
    "ask",
    [
        lambda result: result.bootstrap(),
        lambda result: result.sensitivity(),
        lambda result: result.with_covariance(cluster="village", data=frame()),
        lambda result: grr.ate("y ~ d | x1", frame(), cluster="village", **MATCH),
    ],
)
def test_what_needs_one_influence_is_refused(ask):
    with pytest.raises(grr.GRRError, match=r"[Mm]atching"):
        ask(grr.ate("y ~ d | x1", frame(), **MATCH))


def test_the_errors_carry_their_own_name():
    result = grr.ate("y ~ d | x1", frame(), **MATCH)
    assert (result.cov_type, result.with_estimator("ra").cov_type) == ("Abadie-Imbens", "HC3")
