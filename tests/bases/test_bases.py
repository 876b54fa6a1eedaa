import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.preprocessing import KBinsDiscretizer, PolynomialFeatures

import genriesz_df as grr
from genriesz_df.bases import Examples
from tests.flexible import FORMULA, SMALL_BASES, assert_recovers, confounded, curved, dosed, network, squares


def fitted(basis, columns):
    names = tuple(f"x{number}" for number in range(columns.shape[1]))
    return basis._fit(
        Examples(columns, names, np.ones(len(columns)), columns[:, 0] ** 2, 1.0 * (columns[:, :1] > 0), 0)
    )


def standardised(columns):
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


POINTS = np.random.default_rng(0).normal(size=(60, 2)) * [1, 100] + [0, 500]
GAUSSIAN = np.exp(-cdist(standardised(POINTS), standardised(POINTS), "sqeuclidean") / (2 * 1.5**2))


def test_nystroem_with_every_row_as_a_centre_is_the_kernel():
    features = fitted(grr.Nystroem(60, bandwidth=1.5), POINTS).transform(POINTS)[:, 2:]
    assert_allclose(features @ features.T, GAUSSIAN, atol=1e-6)


def test_random_cosines_average_to_the_kernel():
    features = fitted(grr.RandomFourier(20_000, bandwidth=1.5), POINTS).transform(POINTS)[:, 2:]
    assert_allclose(2 * features @ features.T / 20_000, GAUSSIAN, atol=5 / np.sqrt(20_000))


def test_catchments_are_shared_nearest_neighbours():
    features = fitted(grr.Catchment(60, neighbors=3), POINTS).transform(POINTS)
    distances = cdist(standardised(POINTS), standardised(POINTS))
    nearest = 1.0 * (distances <= np.sort(distances, axis=1)[:, [2]])
    assert_allclose((features[:, 2:] @ features[:, 2:].T).toarray(), nearest @ nearest.T)


def test_forest_leaves_are_sparse_with_one_for_each_tree():
    features = fitted(grr.ForestLeaves(n_trees=7, min_leaf_size=3), POINTS).transform(POINTS)
    assert sparse.issparse(features)
    assert_allclose(features[:, 2:].sum(axis=1), 7)


@pytest.mark.parametrize("basis", [grr.Polynomial(2), PolynomialFeatures(2)], ids=["ours", "sklearn"])
def test_polynomial_equals_the_terms_written_out(basis):
    data = confounded()
    exact = {"cross_fit": False, "riesz_lam": 0, "outcome_lam": 0}
    built = grr.ate(FORMULA, data, basis=basis, **exact)
    written = grr.ate("y ~ d | x1 * x2 + I(x1**2) + I(x2**2)", data)
    assert_allclose(built.estimates[["estimate", "std_error"]], written.estimates[["estimate", "std_error"]], rtol=1e-6)


def test_the_linear_formula_is_biased_on_the_curved_design():
    assert grr.ate(FORMULA, curved()).params.iloc[0] > 1.7


@pytest.mark.parametrize(
    "basis",
    [grr.Polynomial(), grr.RandomFourier(), grr.Nystroem(), grr.ForestLeaves(), grr.Catchment(), "torch", "auto"],
    ids=str,
)
def test_defaults_work_untuned_on_unscaled_columns(basis):
    basis = grr.TorchEmbedding(network(2, 32)) if basis == "torch" else basis
    assert_recovers(grr.ate(FORMULA, curved(1000), basis=basis, folds=2), 1.0, largest_error=0.07)


@pytest.mark.parametrize("basis", [name for name in SMALL_BASES if name != "function"])
def test_units_change_nothing(basis):
    data = confounded(300)
    moved = data.assign(x1=1e4 * data.x1 + 3e5, x2=data.x2 / 700, y=1e3 * data.y - 40)
    plain, rescaled = (grr.ate(FORMULA, one, basis=SMALL_BASES[basis](2), folds=2) for one in (data, moved))
    assert_allclose(rescaled.estimates["estimate"], 1e3 * plain.estimates["estimate"], rtol=1e-5)
    assert_allclose(rescaled.bse, 1e3 * plain.bse, rtol=1e-5)


def wavy(n=300):
    data = dosed(n)
    return data.assign(y=data.y + np.sin(data.d) * data.x1)


def slopes(data, basis):
    """Each row's derivative of the least-squares fit on a basis."""
    keywords = {"cross_fit": False, "riesz_lam": 0, "outcome_lam": 0}
    return grr.ame(FORMULA, data, basis=basis, **keywords).nuisances["m"]


def least_squares(features, outcome):
    return np.linalg.lstsq(np.column_stack([np.ones(len(features)), features]), outcome, rcond=None)[0][1:]


def test_derivative_through_polynomial():
    data = wavy()
    b = smf.ols("y ~ (d + x1 + x2)**2 + I(d**2) + I(x1**2) + I(x2**2)", data).fit().params
    expected = b["d"] + 2 * b["I(d ** 2)"] * data.d + b["d:x1"] * data.x1 + b["d:x2"] * data.x2
    assert_allclose(slopes(data, grr.Polynomial(2)), expected, atol=1e-7)


def test_derivative_through_nystroem():
    data = wavy()
    columns = data[["d", "x1", "x2"]].to_numpy()
    scaled, basis = standardised(columns), grr.Nystroem(8, bandwidth=1.2)
    # The centres are the rows whose kernel lies in the span of the features.
    span = np.linalg.qr(fitted(basis, columns).transform(columns)[:, 3:])[0]
    kernel = np.exp(-cdist(scaled, scaled, "sqeuclidean") / (2 * 1.2**2))
    centres = np.flatnonzero(np.abs(kernel - span @ (span.T @ kernel)).max(axis=0) < 1e-8)
    assert len(centres) == 8
    b = least_squares(np.hstack([columns, kernel[:, centres]]), data.y)
    derivative = -kernel[:, centres] * (scaled[:, [0]] - scaled[centres, 0]) / 1.2**2 / columns[:, 0].std()
    assert_allclose(slopes(data, basis), b[0] + derivative @ b[3:], atol=1e-6)


@pytest.mark.parametrize("standardize", [True, False])
def test_derivative_through_torch(standardize):
    torch, data, net = pytest.importorskip("torch"), wavy(), network(3)
    found = slopes(data, grr.TorchEmbedding(net, standardize=standardize))
    assert next(net.parameters()).dtype == torch.float32  # the user's network is left as it was
    columns = torch.tensor(data[["d", "x1", "x2"]].to_numpy(), requires_grad=True)
    fixed = columns.detach()
    features = net.double()((columns - fixed.mean(0)) / fixed.std(0, correction=0) if standardize else columns)
    b = least_squares(np.column_stack([features.detach(), data.d]), data.y)
    (features @ torch.tensor(b[:-1])).sum().backward()
    assert_allclose(found, columns.grad[:, 0].numpy() + b[-1], atol=1e-6)


@pytest.mark.parametrize("basis", [KBinsDiscretizer(4, strategy="uniform"), np.floor], ids=["transformer", "function"])
def test_steps_of_the_users_own_are_refused_for_ame(basis):
    with pytest.raises(grr.GRRError, match="moves in steps"):
        grr.ame(FORMULA, dosed(200), basis=basis)


@pytest.mark.parametrize(
    ("basis", "reason"),
    [
        (lambda columns: columns - columns.mean(axis=0), "when the other rows change"),
        (lambda columns: columns[1:], "one row of features for each"),
        (lambda columns: np.where(columns > 0, columns, np.nan), "NaN or infinite"),
        (lambda columns: columns["x1"], "one numpy array"),
        (grr.Nystroem, "Pass an instance"),
        (3, "is not a basis"),
        (grr.Polynomial(300), "Lower the degree"),
    ],
)
def test_a_faulty_basis_is_refused(basis, reason):
    with pytest.raises(grr.GRRError, match=reason):
        grr.ate(FORMULA, confounded(100), basis=basis)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: grr.Polynomial(0), "degree"),
        (lambda: grr.Nystroem(2.5), "n_features"),
        (lambda: grr.RandomFourier(bandwidth=-1), "bandwidth"),
        (lambda: grr.ForestLeaves(max_leaves=1), "max_leaves"),
        (lambda: grr.Catchment(neighbors=0), "neighbors"),
    ],
)
def test_a_bad_argument_is_named(make, name):
    with pytest.raises(grr.GRRError, match=f"{name}="):
        make()


def test_terms_that_enter_alone_pass_the_basis_by():
    data = confounded().assign(g=np.arange(600) % 4)
    exact = {"cross_fit": False, "riesz_lam": 0, "outcome_lam": 0}
    built = grr.ate("y ~ d | x1 + C(g)", data, basis=squares, interact="x1", **exact)
    written = grr.ate("y ~ d | x1 + I(x1**2) + C(g)", data, interact="x1 + I(x1**2)")
    assert_allclose(built.estimates["estimate"], written.estimates["estimate"], rtol=1e-7)


@pytest.mark.parametrize(
    ("module", "basis", "extra"),
    [("sklearn.ensemble", grr.ForestLeaves(), "sklearn"), ("torch", grr.TorchEmbedding(None), "torch")],
)
def test_a_missing_extra_is_named(monkeypatch, module, basis, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"genriesz_df\[{extra}\]"):
        grr.ate(FORMULA, confounded(100), basis=basis)
