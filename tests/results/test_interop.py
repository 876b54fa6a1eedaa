"""Our results in other packages' tables, and the members that come with statsmodels' wrapper."""

import copy
import pickle

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import genriesz_df as grr
from tests.report.tabled import Page, fitted, frame


@pytest.fixture
def fits():
    """OLS and two results of ours, which must come out of the test as they went in."""
    ours = [fitted(cluster="village"), fitted(formula="y ~ arm | x1", control="none")]
    before = [(result.tidy(), result.params, str(result)) for result in ours]
    yield [smf.ols("y ~ d + x1", frame()).fit(), *ours]
    for result, (tidy, params, text) in zip(ours, before):
        pd.testing.assert_frame_equal(result.tidy(), tidy)
        pd.testing.assert_series_equal(result.params, params)
        assert str(result) == text


def test_summary_col(fits):
    table = summary_col(fits, stars=True, regressor_order=["d"], info_dict={"N": lambda fit: f"{fit.nobs:.0f}"})
    cells = table.tables[0]
    assert cells.iloc[0].tolist() == [f"{fit.params['d']:.4f}***" for fit in fits[:2]] + [""]
    assert cells.iloc[1, 1] == f"({fits[1].bse['d']:.4f})"
    assert cells.loc["arm[T.food]"].iloc[2].rstrip("*") == f"{fits[2].params['arm[T.food]']:.4f}"
    assert cells.loc["N"].tolist() == ["400"] * 3
    assert "arm[T.food]" in summary_col(fits[2]).as_latex()


def test_maketables(fits):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable(fits, coef_fmt="b:.4f (se:.4f) [ci95l:.4f]", model_stats=["N", "se_type"])
    cells = table.df.droplevel(0)
    for place, fit in enumerate(fits[:2]):
        assert (
            cells.loc["d"].iloc[place] == f"{fit.params['d']:.4f} ({fit.bse['d']:.4f}) [{fit.conf_int()[0]['d']:.4f}]"
        )
    assert cells.iloc[-2:, 1].tolist() == ["400", "auto"]
    assert f"{fits[2].params['arm[T.cash]']:.3f}" in maketables.ETable(fits).make(type="tex")


def test_stargazer(fits):
    stargazer = pytest.importorskip("stargazer.stargazer")
    table, ours = stargazer.Stargazer(fits), fits[1]
    blocks = Page(table.render_html()).blocks
    row = blocks.index("d")
    assert blocks[row + 1 : row + 3] == [f"{fit.params['d']:.3f}***" for fit in fits[:2]]
    assert f"({ours.bse['d']:.3f})" in blocks
    assert blocks.count("400") == 3
    table.show_confidence_intervals(True)
    assert "({:.3f} , {:.3f})".format(*ours.conf_int().loc["d"]) in table.render_latex()
    assert f"{ours.params['d']:.3f}" in stargazer.Stargazer([ours]).render_latex()


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_copies(duplicate):
    result = fitted(cluster="village").with_estimator("tmle")
    twin = duplicate(result)
    assert type(twin) is grr.Results
    assert twin is not result
    assert str(twin) == str(result)


def test_a_shallow_copy_can_still_refit():
    result = grr.functional("y ~ d | x1 + x2", frame(), m=lambda df, gamma: gamma(df.assign(d=1)))
    original, copied = (one.sensitivity(benchmark="x2", data=frame()) for one in (result, copy.copy(result)))
    pd.testing.assert_frame_equal(copied.benchmarks, original.benchmarks)


def test_state_is_not_the_live_dictionary():
    result = fitted()
    state, blank = result.__getstate__(), object.__new__(grr.Results)
    blank.__setstate__(state)
    state.clear()
    assert str(blank) == str(result)


def test_load_is_the_packages_own(tmp_path):
    fitted().save(tmp_path / "result.grr")
    assert str(grr.Results.load(tmp_path / "result.grr")) == str(fitted())
    (tmp_path / "result.pickle").write_bytes(pickle.dumps(fitted()))
    with pytest.raises(grr.GRRError):
        grr.Results.load(tmp_path / "result.pickle")


def test_attributes_are_found_as_on_any_object():
    result = fitted()
    assert {"params", "summary", "model", "load"} <= set(dir(result))
    assert not any(hasattr(result, name) for name in ("rsquared", "resid", "_results", "remove_data"))
    with pytest.raises(AttributeError, match="parms"):
        _ = result.parms


def test_hasattr_answers_for_every_member():
    assert not hasattr(fitted(), "first_stage")
    assert not hasattr(fitted("ame", "y ~ x1 | x2"), "balancing_weights")
    assert all(isinstance(hasattr(fitted(), name), bool) for name in dir(fitted()))
