"""Clustered errors from partitions that split the clusters equal those of pandas, which holds each cluster whole."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest

import genriesz_df as grr
from genriesz_df.core import blocks
from genriesz_df.dask import partitions
from genriesz_df.inference import clustered

TERMS = "x1 + x2 + x3"


@pytest.fixture(autouse=True)
def shuffles(monkeypatch):
    """The columns by which the frame was shuffled."""
    made = []
    shuffled = partitions.with_whole_groups
    monkeypatch.setattr(partitions, "with_whole_groups", lambda frame, name: made.append(name) or shuffled(frame, name))
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield made


@pytest.fixture(scope="module")
def data():
    """Clusters of 1 to 300 rows. Some lack an arm, and one alone has `own`, so that its leverage is 1."""
    data = grr.datasets.binary_treatment(1200, 3)
    data.attrs = {}
    random = np.random.default_rng(0)
    village = np.minimum(random.geometric(0.25, len(data)), 30)
    village[:6] = range(40, 46)
    data["village"] = [f"v{number}" for number in village]
    data["own"] = (village == 3) * random.normal(size=len(data))
    return data.assign(w=1.0 + data.index % 3, event=(data.y > 1) * 1, dose=data.x1 + random.normal(size=len(data)))


def assert_same(lazy, eager):
    np.testing.assert_allclose(lazy.estimates.iloc[:, :2], eager.estimates.iloc[:, :2], rtol=1e-8)


@pytest.mark.parametrize(
    ("function", "formula", "keywords"),
    [
        (grr.ate, f"y ~ d | {TERMS}", {"weights": "w"}),
        (grr.ate, f"y ~ d | {TERMS}", {"cov_type": "CRV1"}),
        (grr.ate, f"y ~ d | {TERMS} + own", {}),
        (grr.ate, f"y ~ d | {TERMS}", {"riesz_method": "logit"}),
        (grr.ate, f"y ~ d | {TERMS}", {"generator": "sq", "interact": False}),
        (grr.att, f"y ~ d | {TERMS}", {"inference": "sample", "weights": "w"}),
        (grr.att, f"y ~ d | {TERMS}", {"riesz_lam": 0.1}),
        (grr.atc, f"event ~ d | {TERMS}", {"outcome_model": "logit"}),
        (grr.ame, f"y ~ dose | {TERMS}", {}),
    ],
)
def test_no_shuffle_is_needed(data, shuffles, function, formula, keywords):
    frames = (dd.from_pandas(data, npartitions=4), data)
    assert_same(*(function(formula, one, cluster="village", **keywords) for one in frames))
    assert not shuffles


@pytest.mark.parametrize("order", ["village", "d"])
def test_partitions_and_blocks_may_lack_clusters_or_an_arm(data, shuffles, monkeypatch, order):
    eager = grr.ate(f"y ~ d | {TERMS}", data, cluster="village")
    monkeypatch.setattr(blocks, "MIN_BLOCK_ROWS", 70)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 1)
    lazy = dd.from_pandas(data.sort_values(order, ignore_index=True), npartitions=5)
    assert_same(grr.ate(f"y ~ d | {TERMS}", lazy, cluster="village"), eager)
    assert not shuffles


def test_too_many_sums_give_way_to_a_shuffle(data, shuffles, monkeypatch):
    monkeypatch.setattr(clustered, "MOST_CLUSTER_SUMS", 100)
    frames = (dd.from_pandas(data, npartitions=4), data)
    assert_same(*(grr.ate(f"y ~ d | {TERMS}", one, cluster="village") for one in frames))
    assert set(shuffles) == {"village"}


@pytest.mark.parametrize(("fixed_effects", "keywords"), [("", {"cluster": "id"}), (" | id", {})])
def test_labels_with_a_twin_in_another_partition_are_told(data, fixed_effects, keywords):
    labels = "v" + (data.index // 2 % 150).astype(str)
    data = data.assign(
        id=np.where((data.index >= 900) & (labels.str.len() == 2), labels + " ", labels), d=data.index % 2
    )
    with pytest.warns(grr.GRRWarning, match="'v0', 'v0 ', 'v1', 'v1 ', 'v2', 'v2 ' and 14 more"):
        grr.ate(f"y ~ d | x1{fixed_effects}", dd.from_pandas(data, npartitions=4), **keywords)


def test_tuples_that_a_shuffle_cannot_keep_are_named(data):
    data = data.assign(id=list(zip(data.index % 5, data.index % 7)))
    with (
        dask.config.set({"dataframe.convert-string": False, "dataframe.shuffle.method": "disk"}),
        pytest.raises(grr.DataError, match="'id' holds containers"),
    ):
        grr.ate("y ~ d | x1 | half", dd.from_pandas(data.assign(half=data.index % 2), npartitions=2), cluster="id")
