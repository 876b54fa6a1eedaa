"""A curve is drawn at its levels, within the bootstrap's band."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import genriesz_df as grr
from tests.designs.curve_checks import study

DF = study()


@pytest.fixture(autouse=True)
def figures():
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


def drawn(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def test_a_dose_response_has_its_joint_band():
    result = grr.dose_response("y ~ p | x1", DF, at=[1.4, 0.7, 1])
    ax = result.plot(labels={"p": "Price"})
    np.testing.assert_allclose(
        drawn(ax, "estimate 0")[0].get_xydata().T, [[0.7, 1, 1.4], result.params.iloc[[1, 2, 0]]]
    )
    heights = drawn(ax, "band 0")[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(heights), np.unique(result.bootstrap()[["band_low", "band_high"]]))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Price", "Mean y")
    assert not drawn(result.plot(band=False), "band 0")
    assert len(result.plot(kind="effects").get_yticks()) == 3


def test_groups_get_a_curve_each():
    result = grr.qte("y ~ d | x1", DF, by="half")
    ax = result.plot()
    np.testing.assert_allclose(drawn(ax, "estimate 1")[0].get_xydata().T, [[0.25, 0.5, 0.75], result.params[3:]])
    assert {"half=0", "half=1", "95% joint band"} <= {text.get_text() for text in ax.get_legend().get_texts()}


def test_a_result_that_has_no_bootstrap_is_drawn_with_its_intervals(tmp_path):
    grr.qte("y ~ d | x1", DF).save(tmp_path / "result.grr", rows=False)
    ax = grr.load(tmp_path / "result.grr").plot()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["95% interval"]
