"""What every derived result does as a `Results`."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import genriesz_df as grr
from tests.postestimation.frames import people

DF = people()
TERMS = "bs(x, df=4) + C(race)"
KINDS = {
    "contrast": lambda **own: grr.ate("y ~ d | x", DF, by="young", **own).contrast("d[young=1] - d[young=0]"),
    "ratio": lambda **own: grr.att("event ~ d | x", DF, **own).ratio("odds"),
    "heterogeneity": lambda **own: grr.ate("y ~ d | x + C(race)", DF, **own).heterogeneity(TERMS, DF),
    "compliers": lambda **own: grr.late("y ~ d | x", DF, instrument="offer", **own).heterogeneity("x", DF),
    "combination": lambda **own: grr.combine(
        {"a": grr.ate("y ~ d | x", DF[:300], **own).ratio(), "b": grr.ame("y ~ dose | z", DF, **own)}, DF
    ),
}


@cache
def made(kind):
    return KINDS[kind]() if kind in KINDS else grr.sorted_effects("y ~ d | x + z", DF, groups=3)


@pytest.mark.parametrize("kind", KINDS)
def test_later_changes_equal_the_keywords(kind):
    changed = made(kind).with_covariance(cluster="g", data=DF).with_estimator("ra")
    np.testing.assert_allclose(changed.tidy(), KINDS[kind](cluster="g", estimator="ra").tidy(), rtol=1e-6)


@pytest.mark.parametrize("kind", [*KINDS, "sorted"])
def test_exhibits_and_refusals(kind):
    result = made(kind)
    np.testing.assert_allclose(
        result.bootstrap()[["conf_low", "conf_high"]], result.conf_int(), atol=0.2 * max(result.bse)
    )
    assert f"{result.params.iloc[0]:.3f}" in grr.table(result, digits=3).as_text()
    assert isinstance(result.diagnostics.warnings, list)
    grr.plot_estimates(result, band=True)
    pyplot.close("all")
    with pytest.raises(grr.GRRError, match="own effects"):
        result.sensitivity()


@pytest.mark.parametrize("kind", [*KINDS, "sorted"])
@pytest.mark.parametrize("how", ["pickle", "rows", "no rows"])
def test_it_survives_files_and_pickling(kind, how, tmp_path):
    result = made(kind)
    if how == "pickle":
        again = pickle.loads(pickle.dumps(result))
    else:
        result.save(tmp_path / "result.grr", rows=how == "rows")
        again = grr.load(tmp_path / "result.grr")
    assert str(again.summary()) == str(result.summary())
    np.testing.assert_allclose(again.with_estimator("arw").tidy(), result.tidy())
    if how != "no rows":
        clustered = [own.with_covariance(cluster="g", data=DF).tidy() for own in (again, result)]
        np.testing.assert_allclose(*clustered)
    if kind == "heterogeneity":
        pd.testing.assert_frame_equal(again.predict(DF[:3]), result.predict(DF[:3]))
        assert again.plot().get_xlabel() == "x"
        pyplot.close("all")


@pytest.mark.parametrize("keywords", [{}, {"cross_fit": True, "cluster": "g"}, {"repeats": 2}])
def test_a_loaded_fit_has_the_same_projection(keywords, tmp_path):
    result = grr.att("y ~ d | x + z", DF, **keywords)
    result.save(tmp_path / "result.grr")
    expected = result.heterogeneity("x + young", DF)
    for again in (grr.load(tmp_path / "result.grr"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(again.heterogeneity("x + young", DF).tidy(), expected.tidy())


@pytest.mark.parametrize("kind", ["contrast", "heterogeneity", "compliers", "combination", "sorted"])
def test_no_derived_effect_takes_the_randomisation_p_value_of_its_namesake(kind):
    with pytest.raises(grr.GRRError, match="own effects"):
        made(kind).randomization_test(DF, reps=19)


def test_a_ratio_has_the_randomisation_p_value_of_its_difference():
    of_difference = grr.att("event ~ d | x", DF).randomization_test(DF, reps=99)
    assert made("ratio").randomization_test(DF, reps=99).p_value.equals(of_difference.p_value)


@pytest.mark.parametrize("kind", ["heterogeneity", "sorted"])
def test_crv2_lies_between_its_neighbours(kind):
    errors = [made(kind).with_covariance(name, "g", DF).bse for name in ("CRV1", "CRV2", "CRV3")]
    np.testing.assert_array_equal(np.median(errors, axis=0), errors[1])
