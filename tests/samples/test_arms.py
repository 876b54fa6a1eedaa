"""How the treatment is coded."""

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from tests.frames.cases import ate, clean, numbers, refused, same, with_arms, with_cells, with_errors, with_gaps


@pytest.fixture
def df():
    return clean()


def coded(df, control, treated):
    return df.assign(d=df.d.map({0: control, 1: treated}))


CONVENTIONS = [
    (0, 1),
    (False, True),
    ("0", "1"),
    ("no", "yes"),
    ("No", "YES"),
    ("FALSE", "True"),
    ("Control", "treated"),
]


@with_arms
@pytest.mark.parametrize("values", CONVENTIONS, ids=str)
def test_conventional_values(fit, values, df):
    same(fit("x", coded(df, *values)), fit("x", df))


@pytest.mark.parametrize("values", CONVENTIONS, ids=str)
def test_the_order_of_a_categorical_is_never_used(values, df):
    data = with_gaps(coded(df, *values).astype({"d": object}), "d", [0])
    same(ate("x", data), ate("x", df[1:]))
    same(ate("x", data.astype({"d": pd.CategoricalDtype(values[::-1], ordered=True)})), ate("x", df[1:]))


def test_the_summary_says_which_is_treated(df):
    assert "d[T.YES]" in str(grr.ate("y ~ d | x", coded(df, "No", "YES")).summary())


@with_arms
@pytest.mark.parametrize("values", [(1, 2), (2, 1), ("A", "B"), ("B", "A"), (-1, 1), (0, 5)], ids=str)
def test_other_values_must_be_named(fit, values, df):
    data = coded(df, *values)
    with refused(repr(values[0]), repr(values[1]), "control=", "treated=", kind=grr.DataError):
        fit("x", data)
    same(fit("x", data, control=values[0]), fit("x", df))
    same(fit("x", data.astype({"d": "category"}), treated=values[1]), fit("x", df))


def test_a_code_for_missing_is_not_offered_as_the_control(df):
    with refused("control=0", "If -99 means missing"):
        ate("x", df.assign(d=[-99, *df.d[1:]]))


def test_a_categorical_must_be_named_too(df):
    with refused("control="):
        ate("x", coded(df, "A", "B").astype({"d": "category"}))


@pytest.mark.parametrize("coding", ["contr.treatment('B')", "contr.treatment(base='B')", "Treatment('B')"])
def test_c_names_the_control(coding, df):
    same(numbers(grr.ate(f"y ~ C(d, {coding}) | x", coded(df, "B", "A"))), ate("x", df))


def test_att_of_one_arm_is_minus_atc_of_the_other(df):
    data = coded(df, "B", "A")
    att, atc = grr.att("y ~ d | x", data, treated="A"), grr.atc("y ~ d | x", data, treated="B")
    same(numbers(att), numbers(atc) * [-1, 1, 1])


def test_a_named_value_must_exist(df):
    with refused("control='placebo'", "Did you mean 'Placebo'?"):
        ate("x", coded(df, "Placebo", "Drug"), control="placebo")
    with refused("both name 'Drug'"):
        ate("x", coded(df, "Placebo", "Drug"), control="Drug", treated="Drug")


@with_arms
@pytest.mark.parametrize("twin", ["Yes", "yes "])
def test_near_duplicate_arms_are_an_error(fit, twin, df):
    with refused(repr(twin), "'yes'", ".str.strip()", kind=grr.DataError):
        fit("x", with_cells(coded(df, "no", "yes"), "d", [0], twin), control="no")


@with_arms
def test_one_value(fit, df):
    with refused("treatment d", "only the value 1"):
        fit("x", df.assign(d=1))


def test_the_right_function_is_shown(df):
    for treatment in ("p", "k"):
        with refused(treatment, "grr.ame"):
            grr.ate(f"y ~ {treatment} | x", df)
    for treatment in ("d", "g"):
        with refused(treatment, "grr.ate"):
            grr.ame(f"y ~ {treatment} | x", df)
    with refused("p"):
        grr.ame("y ~ p | x", df.assign(p=2.5))


@with_errors
@pytest.mark.parametrize("term", ["y", "np.exp(y)", "x:y", "twin"])
def test_the_outcome_among_the_terms(fit, term, df):
    with refused(term, "outcome y", "Take it out"):
        fit(f"x + {term}", df.assign(twin=df.y))


@with_arms
@pytest.mark.parametrize("term", ["d", "C(d)", "I(d)"])
def test_the_treatment_among_the_terms(fit, term, df):
    with refused(term, "treatment d", "Take it out"):
        fit(f"x + {term}", df)


@with_arms
@pytest.mark.parametrize("interact", [True, False])
@pytest.mark.parametrize("values", [(0, 1), (1, 0), (3, 8), ("out", "in")], ids=str)
def test_a_recoded_copy_of_the_treatment(fit, interact, values, df):
    with refused("twin"):
        fit("x + twin", df.assign(twin=coded(df, *values).d), interact=interact)


@pytest.mark.parametrize("factor", [1, 100])
def test_a_copy_of_a_continuous_treatment(factor, df):
    with refused("twin"):
        grr.ame("y ~ p | x + twin", df.assign(twin=factor * df.p))


def test_the_outcome_in_other_units_among_the_terms(df):
    with refused("cents", "outcome y", "'. - cents'"):
        ate("x + cents", df.assign(cents=(100 * df.y).astype("float32")))


def test_a_column_that_differs_on_a_few_rows_is_no_copy(df):
    assert np.isfinite(ate("x + near", df.assign(near=df.y + (df.index % 8 == 1)))).all()


def test_outcomes_as_labels(df):
    expected = numbers(grr.ate("a ~ d | x", df))
    same(numbers(grr.ate("a ~ d | x", df.assign(a=df.a.map({0: "No", 1: "Yes"})))), expected)
    same(numbers(grr.ate("a ~ d | x", df.astype({"a": "category"}))), expected)
    with refused("outcome g", "I(g == 'west')"):
        grr.ate("g ~ d | x", df)


def test_an_arm_of_a_float32_treatment_is_named_as_it_prints():
    data = grr.datasets.binary_treatment(200)
    data["dose"] = (0.3 - 0.2 * data.d).astype("float32")
    means = data.groupby("d").y.mean()
    assert grr.ate("y ~ dose", data, control=0.1).params.iloc[0] == pytest.approx(means[0] - means[1])
    assert grr.ate("y ~ dose", data, treated=0.1).params.iloc[0] == pytest.approx(means[1] - means[0])
