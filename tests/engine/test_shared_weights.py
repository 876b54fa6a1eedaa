"""Responses that share rows share one fit of the weights, and get the numbers of separate fits."""

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from genriesz_df.learners.weights.balancing import Balancing


@pytest.fixture
def fits(monkeypatch):
    made = []
    fit = Balancing.fit
    monkeypatch.setattr(Balancing, "fit", lambda self, training: made.append(1) or fit(self, training))
    return made


def people():
    data = grr.datasets.noncompliance(400)
    return data.assign(y2=data.y**2, y3=np.sin(data.y), gappy=data.y.mask(data.index % 9 == 0), g=data.index % 20)


@pytest.mark.parametrize(
    ("function", "keywords", "count"),
    [
        (grr.ate, {"cluster": "g"}, 2),
        (grr.att, {"by": "z", "cov_type": "HC2"}, 4),
        (grr.ate, {"folds": 2, "repeats": 2}, 8),
        (grr.late, {"instrument": "z"}, 2),
        (grr.did, {"pre": ["x3", "x3", "x3", "x3"]}, 2),
        (grr.ate, {"basis": grr.ForestLeaves(2), "folds": 2, "riesz_lam": 0.1, "outcome_lam": 0.1}, 8),
    ],
)
def test_outcomes_with_the_same_rows(fits, function, keywords, count):
    together = function("y + gappy + y2 + y3 ~ d | x1 + x2", people(), **keywords)
    assert len(fits) == count
    assert list(together) == ["y", "gappy", "y2", "y3"]
    for name, result in together.items():
        alone = function(f"{name} ~ d | x1 + x2", people(), **(keywords | ({"pre": "x3"} if "pre" in keywords else {})))
        pd.testing.assert_frame_equal(result.estimates, alone.estimates, rtol=1e-9)
        assert str(result.summary()).replace("y + gappy + y2 + y3", name).split() == str(alone.summary()).split()


def test_a_cohorts_periods(fits):
    panel = grr.datasets.staggered_panel()
    constant = grr.did("y ~ d | x1", panel, unit="unit", time="year")
    assert (len(constant.params), len(fits)) == (15, 3)
    # A covariate that changes over time gives each earlier period weights of its own.
    varying = grr.did("y ~ d | x1", panel.assign(x1=panel.x1 * panel.year), unit="unit", time="year")
    assert len(fits) == 3 + (2 + 3 + 4)
    pd.testing.assert_frame_equal(constant.estimates, varying.estimates, rtol=1e-7)


def test_a_warning_about_one_outcomes_column_stays_with_it():
    data = people()
    data = data.assign(marked=data.gappy.astype(object).where(data.gappy.notna(), "."))
    results = grr.ate("gappy + marked ~ d | x1", data)
    assert any("read as missing" in text for text in results["marked"].diagnostics.warnings)
    assert not any("read as missing" in text for text in results["gappy"].diagnostics.warnings)
    assert results["gappy"].diagnostics.missing_by_column == {"gappy": 45}
