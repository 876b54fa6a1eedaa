"""The projection of a staggered design's pooled effect on moderators."""

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr

LONG = {"unit": "u", "time": "t"}


def frame(units=120, cohorts=(0, 0, 2, 3)):
    random = np.random.default_rng(0)
    start = random.choice(cohorts, units)
    people = pd.DataFrame({"u": range(units), "start": start, "x": random.normal(0.2 * start), "w": 1.0})
    data = people.merge(pd.DataFrame({"t": [1, 2, 3, 4]}), how="cross")
    data["d"] = 1 * ((data.start > 0) & (data.t >= data.start))
    return data.assign(y=data.t * data.x + data.d * (data.t + np.sin(data.x)) + random.normal(size=len(data)))


def test_one_cell_gives_the_projection_of_two_periods():
    data = frame(cohorts=(0, 2))
    early = data[data.t < 3]
    found = grr.did("y ~ d | x", data, **LONG).aggregate(window=(0, 0)).heterogeneity("x", data)
    pd.testing.assert_frame_equal(found.tidy(), grr.did("y ~ d | x", early, **LONG).heterogeneity("x", early).tidy())


def test_without_noise_it_is_least_squares_on_the_treated_periods():
    data = frame()
    effect = data.d * (data.t + np.sin(data.x))
    data["y"] = data.t * data.x + effect
    treated = data.d == 1
    found = grr.did("y ~ d | x", data, **LONG).heterogeneity("x", data)
    np.testing.assert_allclose(found.params, np.polyfit(data.x[treated], effect[treated], 1)[::-1], rtol=1e-7)
    assert found.predict({"x": 1.0}).estimate.item() == pytest.approx(found.params.sum())


def test_its_error_is_that_of_the_derivatives_in_the_units_weights():
    data = frame(50)

    def fit(weights):
        return grr.did("y ~ d | x", data.assign(w=weights), **LONG, weights="w", cov_type="HC0").heterogeneity(
            "x", data
        )

    slopes = [(fit(1 + 1e-4 * (data.u == u)).params - fit(1 - 1e-4 * (data.u == u)).params) / 2e-4 for u in range(50)]
    np.testing.assert_allclose(fit(1.0).bse, np.linalg.norm(slopes, axis=0), rtol=1e-5)


def test_each_average_has_its_own():
    data = frame()
    found = grr.did("y ~ d", data, **LONG).aggregate("cohort").heterogeneity("x", data)
    assert found.params.index.tolist() == ["d[cohort=2]", "d:x[cohort=2]", "d[cohort=3]", "d:x[cohort=3]"]
