"""Staggered designs in which units leave, or lack a value in the period that their cells read."""

import warnings

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from tests.designs import witness
from tests.designs.witness import FORMULA, PANEL, assert_same


@pytest.fixture
def df():
    return witness.panel(120, starts=(2, 3, np.inf))


@pytest.mark.parametrize("column", ["x1", "w", "g", "y"])
def test_treated_units_that_lack_their_base_period_are_named_and_do_not_count(df, column):
    gone = np.isfinite(df["first"]) & (df.unit < 45)
    gaps = df.assign(**{column: df[column].mask(gone & (df.time == df["first"] - 1))})
    keywords = PANEL | {"weights": "w", "cluster": "g"}
    with pytest.warns(grr.GRRWarning, match=f"30 of 80 treated units .* enter no effect after.*{column}: 30"):
        result = grr.did(FORMULA, gaps, **keywords).aggregate()
    assert_same(result, grr.did(FORMULA, df[~gone], **keywords).aggregate())
    assert grr.table(result).to_frame().loc["Treated units"].tolist() == ["50"]


def test_controls_that_lack_a_covariate_in_a_base_period_are_counted(df):
    gaps = df.assign(x1=df.x1.mask(np.isinf(df["first"]) & (df.unit < 90) & (df.time == 1)))
    # Period 1 is the earlier one in three cells of the first cohort, and one of the second; 8 cells have 80 units each.
    with pytest.warns(grr.GRRWarning, match="120 of 640 comparisons .*x1: 30"):
        grr.did(FORMULA, gaps, **PANEL)


def test_gaps_that_no_cell_reads_are_not_told(df):
    gaps = df.assign(x1=df.x1.mask(df.time >= df["first"]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = grr.did(FORMULA, gaps, **PANEL)
    assert not any("comparisons" in note for note in result.diagnostics.notes)


@pytest.mark.parametrize("base_period", ["universal", "varying"])
def test_a_cohorts_size_is_that_of_its_treated_cells(df, base_period):
    left = (df["first"] == 3) & (df.unit < 90) & (df.time >= 2)
    result = grr.did("y ~ d", df[~left], cohort="first", weights="w", base_period=base_period, **PANEL)
    sizes = df[~left & (df.time == df["first"] - 1)].groupby("first").w.sum()
    cells = {(2, 2), (2, 3), (2, 4), (3, 3), (3, 4)}
    effects = pd.Series({cell: result.params["d[cohort={}, time={}]".format(*cell)] for cell in cells})
    expected = np.average(effects, weights=[sizes[cohort] for cohort, _ in effects.index])
    assert result.aggregate().params["d"] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("years", [("99", "00"), ("85", "05"), (98, 2)])
def test_two_digit_years_across_a_century_warn(years):
    df = witness.panel(60, 2, (1, np.inf))
    df = df.assign(time=df.time.map(dict(enumerate(years))), d=np.isfinite(df["first"]).astype(int))
    for shape in (PANEL, {"time": "time"}):
        with pytest.warns(grr.GRRWarning, match="two-digit years"):
            grr.did(FORMULA, df, **shape)
