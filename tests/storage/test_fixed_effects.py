"""Fits with fixed effects open from a file, those of format 2 too."""

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from genriesz_df.core.matrices import dense
from tests.scenes import pupils

from .saved_files import SAVED, reloaded


def with_many_towns():
    data = pupils(1200)
    return data.assign(town=data.index // 4, d=data.index % 2)


# Release 0.2.0 wrote a file for each, which it could not open.
FITS = {
    "two_sets": (lambda: pupils(150), "y ~ d | x1 | school + year", {}),
    "folds": (lambda: pupils(150), "y ~ d | x1 | year", {"folds": 2}),
    "logit": (lambda: pupils(150), "y ~ d | x1 | year", {"riesz_method": "logit"}),
    "absorbed_term": (with_many_towns, "y ~ d | x1 + C(town) + x2", {"interact": False}),
}


def design(result):
    blocks = result._record.fits[0].held_rows()
    columns = np.vstack([dense(rows.columns) for rows in blocks])
    columns = columns[np.argsort(np.concatenate([rows.position for rows in blocks]))]
    return (columns[:, 1:] - columns[:, 1:].mean(axis=0)) / columns[:, 1:].std(axis=0)


@pytest.mark.parametrize("case", FITS)
def test_the_file_is_whole(case, tmp_path):
    make, formula, keywords = FITS[case]
    data = make()
    result = grr.ate(formula, data, **keywords, cov_type="HC3" if case == "absorbed_term" else "HC2")  # as it was saved
    released = grr.load(SAVED / "v2_fixed_effects" / f"{case}.grr")
    for loaded in (reloaded(result, tmp_path), released, reloaded(released, tmp_path)):
        np.testing.assert_allclose(design(loaded), design(result), atol=1e-9)
        for member in (
            lambda one: one.estimates,
            lambda one: one.balance(),
            lambda one: one.with_covariance("CRV2", data.village).tidy() if case != "folds" else one.tidy(),
        ):
            pd.testing.assert_frame_equal(member(loaded), member(result), rtol=1e-6, atol=1e-7)


def test_a_file_that_would_not_open_is_not_written(tmp_path, monkeypatch):
    result = grr.ate("y ~ d | x1 | school + year", pupils())
    result.save(tmp_path / "fit.grr")
    before = (tmp_path / "fit.grr").read_bytes()
    monkeypatch.setattr(
        "genriesz_df.record.fit.Fit.held_rows", lambda fit: [one.rows for one in fit.predictions.collect()]
    )
    with pytest.raises(grr.GRRError, match="Nothing was saved"):
        result.save(tmp_path / "fit.grr")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
