"""Any formula and any frame give a finite result or the package's own error.

FUZZ_EXAMPLES=5000 runs many more cases.
"""

import contextlib
import os
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import genriesz_df as grr
from genriesz_df.data.formula.syntax import (
    display,
    expand,
    mask,
    mask_names,
    mask_terms,
    parse_design_formula,
    parse_formula,
    split,
    unmask,
)
from tests.frames.cases import ESTIMANDS, clean

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 80)),
    suppress_health_check=list(HealthCheck),
)
ROWS = 80
DATA = clean(ROWS).assign(**{"a b": lambda df: df.x**2, "class": lambda df: df.k})
COLUMNS = set(DATA.columns)

ATOMS = [
    "x",
    "g",
    "k",
    "age",
    "d",
    "y",
    "a",
    "`a b`",
    "class",
    ".",
    "0",
    "1",
    "2",
    "0.5",
    "'north'",
    "np",
    "None",
    "nil",
]
CALLS = ["I", "C", "Q", "np.log", "scale", "poly", "bs", "cr", "np.where", "x.fillna", "g.isin", "k.map", "len", ""]
SIGNS = ["+", "-", "*", ":", "/", "**", "^", "|", "~", "%in%", ",", "==", ">", "&", "=", " ", ".", " if ", " in "]
PIECES = [*ATOMS, *SIGNS, *(f"{call}(" for call in CALLS), *"()[]{}`'\"\\\n#;%@\0", "lambda ", "contr.sum", "_q78_"]


def _grown(parts):
    return st.one_of(
        st.tuples(parts, st.sampled_from(SIGNS), parts).map("".join),
        st.builds("{}({})".format, st.sampled_from(CALLS), st.lists(parts, max_size=3).map(", ".join)),
        st.builds(str.format, st.sampled_from(["{{{}}}", "I(-{})", "I(~{})", "I(x[{}])", "I([{}])", "I({}.T)"]), parts),
    )


soup = st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=10).map("".join)
terms = st.recursive(st.sampled_from(ATOMS), _grown, max_leaves=5)
formulas = st.one_of(
    st.text(),
    soup,
    st.builds("y ~ d | {}".format, soup | terms),
    st.builds("y ~ d | x + I({})".format, terms),
    st.builds("y ~ d | {} {} {}".format, *map(st.sampled_from, (["x", "age"], "+*:", ["g", "k", "np.log(age)"]))),
    st.builds("{} ~ d | x".format, terms),
    st.builds("y ~ {} | x".format, terms),
)


@seeded
@given(formulas)
def test_any_string_is_split_or_a_formula_error(text):
    for parse in (parse_formula, parse_design_formula):
        with contextlib.suppress(grr.FormulaError):
            formula = parse(text, COLUMNS)
            assert formula.treatment and all(formula.outcomes) and all(expand(formula.terms, ("x", "g")))
    with contextlib.suppress(grr.FormulaError):
        assert all(expand(mask_terms(text, COLUMNS)))


@seeded
@given(st.text())
def test_any_name_survives_masking(name):
    assert mask(name).isidentifier() and unmask(mask(name)) == name
    if "`" not in name:
        left, right = split(mask_names(f"`{name}` ~ d", {name}), "~")
        assert (unmask(left), display(right)) == (name, "d")


def answers_of(strategies, call):
    """The share of the drawn calls that gave numbers. Any other must get a brief error of the package's own."""
    answered = []

    @seeded
    @given(st.tuples(*strategies))
    def attempt(arguments):
        try:
            numbers = call(*arguments)
        except grr.GRRError as error:
            assert len(str(error).partition("\n")[0]) < 700
            answered.append(False)
        else:
            assert np.isfinite(numbers).all()
            answered.append(True)

    attempt()
    return np.mean(answered)


def test_any_formula_gives_a_finite_result_or_our_error():
    def call(text, function):
        found = function(text.replace("~ d", "~ p") if function is grr.ame else text, DATA)
        return [[*one.params, *one.bse] for one in ([found] if hasattr(found, "params") else found.values())]

    assert 0.05 < answers_of([formulas, st.sampled_from([grr.ate, grr.ame])], call) < 1


@seeded
@given(st.lists(st.sampled_from(["x", "k", "g", "age", "I(x**2)", "x:g", "np.log(age)"]), min_size=1, max_size=3))
def test_any_sound_formula_gives_the_coefficient_of_least_squares(chosen):
    text = " + ".join(chosen)
    found = grr.ate(f"y ~ d | {text}", DATA, generator="sq", interact=False).params["d"]
    assert found == pytest.approx(smf.ols(f"y ~ d + {text}", DATA).fit().params["d"])


DTYPES = [
    *("float64", "float32", "float16", "int8", "uint64", "bool", "complex128", "object", "str", "category"),
    *("Int64", "Float32", "boolean", "string", "string[pyarrow]", "double[pyarrow]", "int16[pyarrow]", "bool[pyarrow]"),
    *("datetime64[ns]", "timedelta64[ns]", "Sparse[float]", "date32[pyarrow]", "binary[pyarrow]", "null[pyarrow]"),
]
CELLS = [
    *(None, np.nan, pd.NA, pd.NaT, np.inf, -1, 0, 2, True, 1e300, 1e40, 1e-300, 2**63, 10**400, 1j),
    *("", ".", " 1", "1,5", "inf", "North", "north ", "2020-01-01", "1-2", "٣", "²", b"1"),
    *(Decimal("NaN"), Decimal("1.5"), pd.Timestamp("2020"), pd.Timedelta(1), pd.Interval(0, 1), [1], (1, 2), {}),
]
changes = st.tuples(
    st.sampled_from(["y", "y0", "d", "z", "p", "x", "k", "g", "w", "site"]),
    st.none() | st.tuples(st.sampled_from(CELLS), st.sampled_from([1, 5, ROWS // 2, ROWS])),
    st.lists(st.sampled_from(DTYPES), max_size=2),
)
KEYWORDS = [{}, {"weights": "w"}, {"cluster": "site"}, {"missing": "indicator"}, {"by": "g"}]
TERMS = ["x + k + g", "x + C(k)", "I(x * k) + I(g == 'west')", "scale(x) + I(k > 1):g", "I(k == 1) + C(g):x"]


def changed(frame, name, cells, dtypes):
    column = frame[name]
    with contextlib.suppress(Exception), warnings.catch_warnings():  # pandas has no such column: keep the last one
        warnings.simplefilter("ignore")
        if cells is not None:
            column = pd.Series([cells[0]] * cells[1] + column.tolist()[cells[1] :], dtype=object)
        for dtype in dtypes:
            column = column.astype(dtype)
    return frame.assign(**{name: column})


def test_any_frame_gives_a_finite_result_or_our_error():
    def call(edits, estimand, text, keywords, rows):
        frame = DATA
        for edit in edits:
            frame = changed(frame, *edit)
        return ESTIMANDS[estimand](text, frame[:rows], **({} if estimand == "density_ratio" else keywords))

    strategies = [
        st.lists(changes, min_size=1, max_size=3),
        st.sampled_from(list(ESTIMANDS)),
        st.sampled_from(TERMS),
        st.sampled_from(KEYWORDS),
        st.sampled_from([ROWS, ROWS, ROWS, 9, 2, 1]),
    ]
    assert 0.15 < answers_of(strategies, call) < 1
