"""With many groups, scores are held sparsely. The numbers are those of a dense table of influences."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import genriesz_df as grr
from genriesz_df.inference.covariance import Covariance
from genriesz_df.inference.effects import Effects, InfluenceFunction
from tests.storage.saved_files import reloaded

pytestmark = pytest.mark.filterwarnings("ignore::genriesz_df.GRRWarning")
GROUPS = 40
FORMULA = "y ~ d | x"


def frame(groups=GROUPS, rows_each=60):
    random = np.random.default_rng(0)
    rows = groups * rows_each
    data = pd.DataFrame({"x": random.normal(size=rows), "d": random.integers(2, size=rows)})
    data["group"] = random.permutation(rows) % groups
    data["village"] = random.integers(rows // 2, size=rows)
    data["county"] = random.integers(30, size=rows)
    data["stratum"] = np.where(data.village == data.village[0], -1, data.village // 40)  # one has a lone unit
    return data.assign(y=5 + data.d + data.x + random.normal(size=rows))


@pytest.fixture(scope="module")
def plain():
    return grr.ate(FORMULA, frame(), by="group", cov_type="HC0")


@pytest.fixture(scope="module")
def scores(plain):
    return plain.influence / plain.nobs


def draws_by_hand(scores, data, design):
    """A row for each independent draw."""
    if design == "rows":
        return scores.to_numpy()
    totals = scores.groupby(data["county" if design == "county" else "village"]).sum()
    if design != "survey":
        return totals.to_numpy() * np.sqrt(len(totals) / (len(totals) - 1))
    by_stratum = totals.groupby(data.groupby("village").stratum.first())
    sizes = by_stratum.transform("size").to_numpy()[:, None]
    centred = totals - by_stratum.transform("mean") * (sizes > 1)
    return centred.to_numpy() * np.sqrt(sizes / np.maximum(sizes - 1, 1))


def with_design(plain, data, design):
    if design == "survey":
        return grr.ate(FORMULA, data, by="group", cluster="village", survey_strata="stratum")
    return plain if design == "rows" else plain.with_covariance("CRV1", cluster=data[design])


@pytest.mark.parametrize("design", ["rows", "village", "county", "survey"])
def test_errors_covariance_and_bootstrap_are_those_of_dense_influences(plain, scores, design):
    data = frame()
    result = with_design(plain, data, design)
    draws = draws_by_hand(scores, data, design)
    assert_allclose(result.bse, np.linalg.norm(draws, axis=0), rtol=1e-10)
    assert_allclose(result.cov_params(), draws.T @ draws, rtol=1e-9, atol=1e-15)

    random = np.random.default_rng(3)
    shape = (99, len(draws))
    multipliers = (
        random.standard_normal(shape) if len(draws) < 1000 else 2 * random.integers(2, size=shape, dtype="i1") - 1
    )
    statistics = np.abs(multipliers @ draws) / np.linalg.norm(draws, axis=0)
    degrees = result.degrees_of_freedom.to_numpy()
    are_alike = degrees.min() == degrees.max()
    if are_alike and np.isfinite(degrees[0]):
        statistics *= np.sqrt(degrees[0] / random.chisquare(degrees[0], (99, 1)))

    def critical(normal):
        return normal if are_alike else stats.t.isf(stats.norm.sf(normal), degrees)

    table = result.bootstrap(99, seed=3)
    assert_allclose(
        (table.conf_high - table.estimate) / table.std_error, critical(np.quantile(statistics, 0.95, axis=0))
    )
    assert_allclose(
        (table.band_high - table.estimate) / table.std_error, critical(np.quantile(statistics.max(axis=1), 0.95))
    )


@pytest.mark.parametrize(
    ("arms", "cluster", "cov_type"),
    [(2, None, "HC3"), (3, None, "HC3"), (2, "nested", "CRV3"), (3, "some_across", "CRV1"), (3, "some_across", "CRV2")],
)
def test_equal_groups_are_tested_with_no_dense_covariance(monkeypatch, arms, cluster, cov_type):
    data = frame(rows_each=150)
    data["d"] = data.index % arms
    data["nested"] = data.group * 100 + data.county
    data["some_across"] = data.group // 2 * 100 + data.county
    result = grr.ate("y ~ C(d) | x", data, control=0, by="group", cluster=cluster, cov_type=cov_type)
    with monkeypatch.context() as patch:
        patch.delattr(Covariance, "matrix")
        test = result.equality_test()
    effects = np.eye(len(result.params))
    plain = result.wald_test(effects[arms - 1 :] - effects[: 1 - arms])
    assert_allclose([test.statistic, test.pvalue], [plain.statistic, plain.pvalue], rtol=1e-9)
    assert test.df_denom == pytest.approx(plain.df_denom, rel=1e-9)


def test_two_way_clusters_are_those_of_dense_influences(plain, scores):
    data = frame()
    crossed = data.village * 100 + data.county
    totals = [scores.groupby(way).sum().to_numpy() for way in (data.village, data.county, crossed)]
    first, second, both = (own.T @ own * len(own) / (len(own) - 1) for own in totals)
    values, vectors = np.linalg.eigh(first + second - both)
    result = plain.with_covariance("CRV1", cluster=[data.village, data.county])
    assert_allclose(result.cov_params(), vectors * np.maximum(values, 0) @ vectors.T, atol=1e-13)


@pytest.mark.parametrize("keywords", [{"cluster": "village", "cov_type": "CRV2"}, {"riesz_method": "nn_matching"}])
def test_a_group_has_the_error_and_degrees_of_its_own_fit(keywords):
    data = frame(groups=12)
    result = grr.ate(FORMULA, data, by="group", **keywords)
    alone = grr.ate(FORMULA, data[data.group == 7], **keywords)
    assert result.bse.iloc[7] == pytest.approx(alone.bse.iloc[0], rel=1e-9)
    assert result.cov_params().iloc[7, 7] == pytest.approx(alone.bse.iloc[0] ** 2, rel=1e-9)
    assert result.degrees_of_freedom.iloc[7] == pytest.approx(alone.degrees_of_freedom.iloc[0], rel=1e-9)


def test_repeated_splits_give_errors_that_are_the_covariances_diagonal():
    result = grr.ate(FORMULA, frame(groups=3, rows_each=150), by="group", folds=2, repeats=3)
    assert_allclose(result.bse**2, np.diag(result.cov_params()), rtol=1e-12)


def test_no_covariance_is_made_until_it_is_asked_for(monkeypatch, tmp_path):
    monkeypatch.setattr("genriesz_df.storage.version2.documents.MOST_EFFECTS_IN_TEXT", 2)
    monkeypatch.delattr(Covariance, "compact_matrix")
    result = grr.ate(FORMULA, frame(groups=6), by="group", cluster="village")
    for own in (result, reloaded(result, tmp_path), pickle.loads(pickle.dumps(result))):
        assert own.summary() and grr.table(own).as_text() and len(own.estimates) == 4 * 6
        assert own.bootstrap(19).std_error.equals(own.tidy().std_error)
        assert len(own.ratio().tidy()) == 6


@pytest.mark.parametrize("design", ["rows", "county"])
def test_a_file_without_rows_keeps_the_joint_covariance(plain, scores, design, tmp_path):
    result = with_design(plain, frame(), design)
    loaded = reloaded(result, tmp_path, rows=False)
    draws = draws_by_hand(scores, frame(), design)
    gap = loaded.contrast("d[group=3] - d[group=31]")
    assert gap.bse.iloc[0] == pytest.approx(np.linalg.norm(draws[:, 3] - draws[:, 31]), rel=1e-10)
    assert_allclose(loaded.ratio().cov_params(), result.ratio().cov_params(), atol=1e-15)
    assert_allclose(loaded.with_estimator("ra").bse, result.with_estimator("ra").bse, rtol=1e-12)
    assert sparse.issparse(loaded._record.headline[0].parts[0].source.extra) == (design == "rows")


def test_memory_goes_with_the_rows_and_not_with_rows_times_groups():
    groups, rows = 400, 40_000
    positions = np.arange(rows).reshape(-1, groups).T
    effects = Effects.stack(
        [Effects.of(["d"], np.ones(1), InfluenceFunction.known(own, np.ones((100, 1)))) for own in positions]
    )
    tracemalloc.start()
    variances = Covariance(rows).variances(effects)
    matrix = Covariance(rows).matrix(effects)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows * groups * 8 / 10
    assert_allclose(variances, 100)
    assert_allclose(matrix, 100 * np.eye(groups))


@pytest.mark.parametrize("quantities", [3, 150])
def test_a_sparse_jacobian_gives_what_a_dense_one_does(quantities):
    values = np.random.default_rng(0).normal(size=(2, 20, quantities))
    many = [Effects.of(["d"] * quantities, own[0], InfluenceFunction.known(np.arange(20), own)) for own in values]
    jacobian = sparse.random(7, 2 * quantities, density=0.3, random_state=0)
    expected = np.hstack(values) @ jacobian.toarray().T
    changed = Effects.stack(many).linear("abcdefg", jacobian)
    assert_allclose(Covariance(20).matrix(changed), expected.T @ expected, atol=1e-12)
