"""A column is read as what it is, or the call says that it cannot tell."""

import io

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import genriesz_df as grr
from tests.scenes import OLS, panel, pupils, refusal


def test_an_identifier_is_not_given_a_slope():
    data = pupils()
    assert "d | 1 | school'" in refusal(grr.ate, "y ~ d | school", data, cluster="school")
    assert "d | x1 | school'" in refusal(grr.ate, "y ~ d | x1 + school", data, cluster=[data.school, data.village])
    assert "survey_strata=" in refusal(grr.ate, "y ~ d | school", data, survey_strata="school")
    as_amount = grr.ate("y ~ d | I(school)", data, cluster="school")
    np.testing.assert_allclose(as_amount.params, grr.ate("y ~ d | school", data).params)


def doses():
    data = panel(200, 8, (0, 4, 6))
    return data.assign(dose=0.1 + 0.2 * data.on)


def switchers(data, **keywords):
    return grr.did("y ~ dose", data, unit="unit", time="t", switchers=True, **keywords).aggregate()


def test_rounding_in_a_dose_is_no_switch():
    data = doses()
    rounded = data.dose.mask((data.t >= 3) & (data.unit % 2 == 0), data.dose.astype("float32").astype(float))
    found = switchers(data.assign(dose=rounded))
    pd.testing.assert_frame_equal(found.tidy(), switchers(data).tidy())
    assert any("within rounding" in note for note in found.diagnostics.notes)
    pd.testing.assert_frame_equal(switchers(data.assign(dose=10**9 + data.on)).tidy(), found.tidy())


def test_a_switcher_with_one_control_is_left_out():
    data = doses()
    found = switchers(data.assign(dose=data.dose + 5 * (data.unit < 2)))
    assert found.params.item() == pytest.approx(switchers(data[data.unit >= 2]).params.item())
    assert any("single control unit" in text for text in found.diagnostics.warnings)


@pytest.mark.parametrize("function", [grr.ame, grr.dose_response])
def test_rounding_does_not_free_a_treatment_that_the_fixed_effects_absorb(function):
    data = panel(150, 8, (0,))
    born = 1950 + 40 * np.random.default_rng(1).random(150)
    data["age"] = (2000 + data.t - born[data.unit]).astype("float32")
    assert "does not vary once" in refusal(function, "y ~ age | 1 | unit + t", data)


def test_an_amount_with_a_value_label_is_not_taken_for_categories(tmp_path):
    data = pupils()[["y", "d"]].assign(months=lambda df: (60 + df.index * 7 % 40).astype("int16"))
    data.to_stata(tmp_path / "f.dta", write_index=False, value_labels={"months": {0: "not asked"}})
    read = pd.read_stata(tmp_path / "f.dta")
    assert "I(months.astype(float))" in refusal(grr.ate, "y ~ d | months", read, **OLS)
    expected = grr.ate("y ~ d | months", data, **OLS).params
    np.testing.assert_allclose(grr.ate("y ~ d | I(months.astype(float))", read, **OLS).params, expected)


@pytest.mark.parametrize(
    "dtypes", [("float64", "float64"), ("int32", "float64"), ("M8[ms]", "M8[ns]"), ("m8[s]", "m8[ns]")], ids=str
)
def test_dask_keeps_a_cluster_whole(dtypes):
    data = pupils(400)
    data["cell"] = np.round(2 * data.x3)  # with zeros of both signs
    if dtypes[0][0] in "mM":
        data["cell"] = pd.to_timedelta(data.village, "D") + (
            pd.Timestamp("2020") if "M" in dtypes[0] else pd.Timedelta(0)
        )
    parts = [part.astype({"cell": dtype}) for part, dtype in zip((data[:200], data[200:]), dtypes)]
    lazy = dd.from_map(lambda place: parts[place], [0, 1], enforce_metadata=False)
    with dask.config.set(scheduler="sync"):
        found, expected = (grr.ate("y ~ d | x1 + g", one, cluster="cell").tidy() for one in (lazy, data))
    pd.testing.assert_frame_equal(found, expected)


def test_a_title_row_is_named_whatever_column_is_asked_for():
    data = pd.read_csv(io.StringIO("Report,,,\nname,year,d,y\na,1,0,1\na,2,1,2\nb,1,0,1\nb,2,0,1\n"))
    assert "title" in refusal(grr.did, "y ~ d", data, unit="name", time="year")


def test_text_that_was_not_decoded_gives_no_raw_error():
    data = pupils()
    data["town"] = pd.Series(np.where(data.x3 > 0, "caf\udce9", "b").tolist(), dtype=object)
    try:
        found = grr.ate("y ~ d | x1", data, by="town")
    except grr.DataError as error:  # where pandas holds text in Arrow
        assert "'town'" in str(error) and "encoding=" in str(error)
    else:
        np.testing.assert_allclose(found.params[::-1], grr.ate("y ~ d | x1", data, by="g").params)


def test_nor_in_a_product():
    data = pupils()
    assert "write C(school) in school:year" in refusal(grr.ate, "y ~ d | school:year", data, cluster="school")
    assert "C(school):year" in refusal(grr.ate, "y ~ d | school:year | school + year", data)
    trends = grr.ate("y ~ d | C(school):year | school + year", data, cluster=["village", "year"], **OLS)
    assert trends.params.iloc[0] == pytest.approx(
        smf.ols("y ~ d + C(school):year + C(school) + C(year)", data).fit().params["d"]
    )


@pytest.mark.parametrize(
    ("stored", "terms"),
    [
        ("t * f", "s | f"),
        ("t * (g == 3)", "s + C(g)"),
        ("(t - 15) * (pop - 2)", "s + pop"),
        ("t**2 * pop", "s + pop + I(t**2)"),
        ("t / pop", "s + pop"),
        ("t * (1 + g)**0.5", "s | g"),
    ],
)
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_stored_product_of_the_treatment_is_not_held_fixed(stored, terms, dtype):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"t": random.uniform(1, 30, 900), "pop": random.uniform(1, 4, 900)})
    data = data.assign(f=data.index % 2, g=data.index % 9, y=data.t + random.normal(size=900))
    made = data.eval(stored).astype(dtype)
    assert "s is made from the treatment t" in refusal(grr.ame, f"y ~ t | {terms}", data.assign(s=made))
    unrelated = grr.ame(f"y ~ t | {terms}", data.assign(s=random.permutation(made)), interact=False)
    assert unrelated.params.iloc[0] == pytest.approx(1, abs=0.02)
