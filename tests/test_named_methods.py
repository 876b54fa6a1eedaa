"""Methods from the literature, each solved from its own definition and compared with the call that the manual gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.linear_model import Lasso

import genriesz_df as grr
from genriesz_df.generators.builtin import WeightRange
from tests.flexible import FORMULA, confounded

DATA = confounded(70)
ROWS = len(DATA)
COLUMNS = DATA[["x1", "x2"]].to_numpy()
TREATED = DATA.d.to_numpy() == 1
CONTROLS = int((~TREATED).sum())
SCALED = (COLUMNS - COLUMNS.mean(axis=0)) / COLUMNS.std(axis=0)
KERNEL = np.exp(-cdist(SCALED, SCALED, "sqeuclidean") / (2 * 0.8**2))
EXACT_KERNEL = grr.Nystroem(ROWS, bandwidth=0.8, rkhs=True)


def quadratic_program(hessian, linear, bounds, sums_to_one, inequalities=None):
    """The least x'Hx/2 + c'x with `sums_to_one` @ x = 1, and A x ≤ b for `inequalities` (A, b)."""
    constraints = [{"type": "eq", "fun": lambda x: sums_to_one @ x - 1, "jac": lambda x: sums_to_one}]
    if inequalities is not None:
        matrix, limit = inequalities
        constraints.append({"type": "ineq", "fun": lambda x: limit - matrix @ x, "jac": lambda x: -matrix})
    found = minimize(
        lambda x: (x @ hessian @ x / 2 + linear @ x, hessian @ x + linear),
        sums_to_one / (sums_to_one @ sums_to_one),
        jac=True,
        bounds=bounds,
        constraints=constraints,
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    assert found.success
    return found.x


def capped(upper):
    return grr.Bregman(lambda t: t**2, domain=(0, upper))


def reached(upper):
    """A custom generator is differentiated numerically, and so stops just short of its domain's end."""
    largest = capped(upper)._loss(WeightRange(0.0, np.inf)).slope(np.array([1e6]))[0]
    assert largest == pytest.approx(upper, rel=5e-4)
    return largest


def control_shares(result):
    return result.riesz.abs().to_numpy()[~TREATED] / ROWS


def mean_matching(ridge, cap):
    """The ratios from 0 to `cap`, with mean 1, that minimise the squared kernel distance plus ridge · mean r²."""
    among_controls = KERNEL[np.ix_(~TREATED, ~TREATED)] / CONTROLS**2
    to_treated = KERNEL[np.ix_(~TREATED, TREATED)].mean(axis=1) / CONTROLS

    def distance(ratio):
        return ratio @ among_controls @ ratio - 2 * to_treated @ ratio + KERNEL[np.ix_(TREATED, TREATED)].mean()

    hessian = 2 * (among_controls + ridge / CONTROLS * np.eye(CONTROLS))
    bounds = [(0, cap)] * CONTROLS
    return quadratic_program(1e3 * hessian, -2e3 * to_treated, bounds, np.full(CONTROLS, 1 / CONTROLS)), distance


def our_mean_matching(generator, lam):
    samples = DATA[TREATED], DATA[~TREATED]
    return grr.density_ratio("x1 + x2", *samples, generator=generator, basis=EXACT_KERNEL, riesz_lam=lam).weights


@pytest.mark.parametrize(("generator", "cap"), [(grr.BP(omega=1), None), (capped(3), 3)], ids=["free", "capped"])
def test_kernel_mean_matching(generator, cap):
    expected = mean_matching(2 * 1e-3, cap and reached(cap))[0]
    assert expected.min() < 1e-9
    assert expected.max() > 2.99
    assert_allclose(our_mean_matching(generator, 1e-3), expected, atol=1e-4)


def test_kernel_mean_matching_without_a_ridge_is_the_limit():
    expected, distance = mean_matching(0.0, None)
    assert distance(our_mean_matching(grr.BP(omega=1), 1e-6).to_numpy()) == pytest.approx(distance(expected), rel=1e-3)


def test_kernel_ridge_riesz_regression():
    """Each arm's α minimises mean[α(d, x)² − 2 α(arm, x)] + 2λ ‖α − its intercept‖², and is a sum of kernels."""
    lam = 0.01
    result = grr.ate(FORMULA, DATA, generator="sq", basis=EXACT_KERNEL, riesz_lam=lam, outcome_lam=lam, cross_fit=False)
    for own, sign in ((TREATED, 1), (~TREATED, -1)):
        # The coefficients c satisfy 1{own} α + 2λn c = 1 and Σc = 0, where α = b + Kc.
        system = np.block(
            [
                [own[:, None] * KERNEL + 2 * lam * ROWS * np.eye(ROWS), own[:, None]],
                [np.ones((1, ROWS)), np.zeros((1, 1))],
            ]
        )
        solution = np.linalg.solve(system, np.append(np.ones(ROWS), 0))
        assert_allclose(result.riesz[own], sign * (KERNEL @ solution[:-1] + solution[-1])[own], atol=1e-5)


def in_treated_deviations():
    """The controls' columns, measured from the treated rows' means in their standard deviations."""
    return (COLUMNS[~TREATED] - COLUMNS[TREATED].mean(axis=0)) / COLUMNS[TREATED].std(axis=0, ddof=1)


def test_stable_balancing_weights():
    gaps = in_treated_deviations().T
    within = np.vstack([gaps, -gaps]), np.full(4, 0.02)
    expected = quadratic_program(
        np.eye(CONTROLS), np.zeros(CONTROLS), [(0, None)] * CONTROLS, np.ones(CONTROLS), within
    )
    assert expected.min() < 1e-12
    result = grr.att(FORMULA, DATA, generator=grr.BP(omega=1), max_smd=0.02)
    assert_allclose(control_shares(result), expected, atol=1e-7)


def test_approximate_residual_balancing():
    """Weights that trade their sum of squares against the largest squared imbalance, on the residuals of a lasso."""
    gaps = in_treated_deviations().T
    cap = reached(0.06 * ROWS) / ROWS
    below_last = np.hstack([np.vstack([gaps, -gaps]), -np.ones((4, 1))]), np.zeros(4)
    bounds = [(0, cap)] * CONTROLS + [(0, None)]
    *shares, imbalance = quadratic_program(
        np.eye(CONTROLS + 1), np.zeros(CONTROLS + 1), bounds, np.append(np.ones(CONTROLS), 0), below_last
    )
    assert max(shares) == pytest.approx(cap)
    outcome = DATA.y.to_numpy()
    lam = 0.05
    penalty = lam * outcome[~TREATED].std() * ROWS / CONTROLS
    fitted = Lasso(penalty, tol=1e-12).fit(SCALED[~TREATED], outcome[~TREATED]).predict(SCALED)
    expected = (outcome - fitted)[TREATED].mean() - shares @ (outcome - fitted)[~TREATED]

    keywords = {"max_smd": imbalance, "outcome_penalty": "l1", "outcome_lam": lam}
    result = grr.att(FORMULA, DATA, generator=capped(0.06 * ROWS), **keywords)
    assert_allclose(control_shares(result), shares, atol=1e-6)
    assert result.params.iloc[0] == pytest.approx(expected, abs=1e-6)


def test_a_saved_fit_remembers_its_kernel(tmp_path):
    result = grr.ate(FORMULA, DATA, basis=EXACT_KERNEL, riesz_lam=0.01, outcome_lam=0.01, folds=2)
    result.save(tmp_path / "fit.grr")
    assert grr.load(tmp_path / "fit.grr")._record.specification.keywords["basis"] == EXACT_KERNEL
