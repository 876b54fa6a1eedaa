"""The user's own rows land under the columns that they belong to."""

import pandas as pd
import pytest

import genriesz_df as grr
from tests.report.tabled import fitted, frame


def both(function="ate"):
    return fitted(function, "y + x3 ~ d | x1 + x2")


def row(results, entries, **options):
    return grr.table(results, rows={"own": entries}, **options).to_frame(formatted=False).loc["own"].tolist()


def test_a_series_follows_the_outcomes():
    data, holm, reordered = frame(), both().adjusted_pvalues(), [both()["x3"], both()["y"]]
    assert holm["x3", "d"] != holm["y", "d"]
    assert row(reordered, holm) == [holm["x3", "d"], holm["y", "d"]]
    assert row(reordered, data[["y", "x1", "x3"]].mean()) == pytest.approx([data.x3.mean(), data.y.mean()])
    assert row([both(), both("att")], {"x3": 1, "y": 2}) == [2, 1, 2, 1]
    assert row(reordered, {"Income": 2, "x3": 1}, labels={"y": "Income"}) == [1, 2]


def test_titles_effects_and_positions():
    fits = {1: fitted(), 0: fitted("att")}
    assert row(fits, pd.Series([10, 11], pd.Index([0, 1], name="g"))) == [11, 10]
    assert row(fits, pd.Series([10, 11])) == [10, 11]
    assert row(fits, {"B": 2, "A": 1}, titles=["A", "B"]) == [1, 2]
    assert row(fitted(), fitted().bse) == [fitted().bse["d"]]


@pytest.mark.parametrize(
    ("results", "entries", "message"),
    [
        (both, lambda: pd.Series({"y": 1, "x4": 2}), "nothing for 'x3'"),
        (both, lambda: pd.Series([1, 2], [1, 0]), "nothing for"),
        (both, lambda: pd.Series([1, 2, 3], ["y", "y", "x3"]), "2 entries for 'y'"),
        (both, lambda: frame()[["y", "x3"]], "DataFrame by position"),
        (lambda: [both(), both("att")], lambda: both().adjusted_pvalues(), "single out"),
        (lambda: fitted(formula="y ~ g"), lambda: both().adjusted_pvalues(), "single out"),
        (lambda: {"x3": both()["y"], "y": both()["x3"]}, lambda: {"y": 1, "x3": 2}, "two ways"),
    ],
)
def test_what_cannot_be_aligned_is_refused(results, entries, message):
    with pytest.raises(grr.GRRError, match=message):
        row(results(), entries())


@pytest.mark.parametrize(("keyword", "values"), [("titles", "AB"), ("groups", "AB"), ("digits", [1, 2])])
def test_no_keyword_drops_a_series_labels(keyword, values):
    with pytest.raises(grr.GRRError, match="Series by position"):
        grr.table(both(), **{keyword: pd.Series(list(values), ["x3", "y"])})
