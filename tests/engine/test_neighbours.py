"""Both searches find the matches, and the ties, that a table of all the distances gives."""

import tracemalloc

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import genriesz_df as grr
from genriesz_df.learners.weights import matching as neighbours
from genriesz_df.learners.weights import matching as product_search


def lattice(random, rows):
    """Ties everywhere, at distances that no float holds exactly."""
    return random.integers(3, size=(rows, 8)) / 0.7


DESIGNS = {
    "normal": lambda random, rows: random.normal(size=(rows, 20)),
    "lattice": lattice,
    "far from the origin": lambda random, rows: 1e4 + lattice(random, rows),
    "gaps below single precision": lambda random, rows: lattice(random, rows) + 1e-8 * random.random((rows, 8)),
    "two distant clouds": lambda random, rows: random.normal(size=(rows, 8)) + 3e4 * random.integers(2, size=(rows, 1)),
    "heavy tails": lambda random, rows: random.standard_cauchy((rows, 12)),
}


def by_brute_force(queries, points, counts, wanted):
    distances = cdist(queries, points, "sqeuclidean")
    last = np.sort(np.repeat(distances, counts, axis=1), axis=1)[:, wanted - 1]
    return distances <= last[:, None] + 1e-10


@pytest.mark.parametrize("by_tree", [True, False])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("rows", "wanted"), [(401, 1), (401, 4), (3, 4), (40, 39), (1, 2)])
def test_the_matches_are_those_of_brute_force(monkeypatch, by_tree, design, rows, wanted):
    monkeypatch.setattr(neighbours, "_suits_tree", lambda *_: by_tree)
    monkeypatch.setattr(neighbours, "TREE_QUERIES", 70)
    monkeypatch.setattr(product_search, "BLOCK_CELLS", 500)
    random = np.random.default_rng(0)
    points = DESIGNS[design](random, rows)
    queries = np.vstack([DESIGNS[design](random, 150), points[:20]])
    counts = random.integers(1, 4, rows) + (rows < 4)
    found = neighbours.neighbours(queries, points, counts, wanted).toarray()
    np.testing.assert_array_equal(found, by_brute_force(queries, points, counts, wanted))


def test_the_tree_keeps_the_data_of_few_dimensions_however_many_columns():
    random = np.random.default_rng(0)
    wide = random.normal(size=(20_000, 20))
    flat = wide[:, :2] @ random.normal(size=(2, 20))
    assert neighbours._suits_tree(flat[:500], flat[500:], 1)
    assert not neighbours._suits_tree(wide[:500], wide[500:], 1)


def test_products_never_hold_all_the_distances():
    points = np.random.default_rng(0).normal(size=(6000, 20))
    tracemalloc.start()
    neighbours.neighbours(points, points, np.ones(6000, dtype=int), 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 * 4 / 10


def test_matching_on_twenty_covariates_is_the_difference_from_the_nearest_control():
    data = grr.datasets.binary_treatment(600, 20)
    x = data.filter(like="x")
    result = grr.att(f"y ~ d | {' + '.join(x)}", data, riesz_method="nn_matching", outcome_model="none")
    treated = data.d == 1
    nearest = cdist((x / x.std())[treated], (x / x.std())[~treated]).argmin(axis=1)
    assert result.params["d"] == pytest.approx(data.y[treated].mean() - data.y[~treated].iloc[nearest].mean())
