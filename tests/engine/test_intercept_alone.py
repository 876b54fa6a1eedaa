"""An outcome model with no terms is a mean, and skips the solver."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import genriesz_df as grr


@pytest.fixture(scope="module")
def data():
    data = grr.datasets.binary_treatment(300)
    return data.assign(w=np.random.default_rng(0).uniform(0.5, 3, len(data)))


@pytest.mark.parametrize("estimator", ["ra", "arw", "tmle"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC3"])
def test_it_is_weighted_least_squares(data, estimator, cov_type):
    found = grr.ate("y ~ d", data, weights="w", estimator=estimator, cov_type=cov_type)
    expected = smf.wls("y ~ d", data, weights=data.w).fit(cov_type=cov_type)
    np.testing.assert_allclose([found.params["d"], found.bse["d"]], [expected.params["d"], expected.bse["d"]])


@pytest.mark.parametrize("keywords", [{}, {"cluster": "village"}, {"folds": 3}, {"inference": "sample"}])
def test_it_agrees_with_the_solver(data, keywords):
    """A penalty sends the fit to the solver, and leaves an intercept as it is."""
    direct, solved = (grr.att("y ~ d", data, weights="w", outcome_lam=lam, **keywords) for lam in (0, 1))
    np.testing.assert_allclose([direct.params, direct.bse], [solved.params, solved.bse])
