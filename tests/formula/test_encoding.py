"""The term matrix against formulaic's own."""

import numpy as np
import pytest
from formulaic import Formula, model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

from genriesz_df.core.errors import FormulaError
from genriesz_df.core.matrices import dense
from genriesz_df.core.notices import Log
from genriesz_df.data.formula import encoding
from genriesz_df.data.formula.model import bind_terms, columns_of
from genriesz_df.data.formula.syntax import expand
from genriesz_df.data.frames.reader import Reader
from tests.frames.cases import clean

FORMULAS = [
    "x + np.log(age) + I(x**2)",
    "g + C(k)",
    "g:C(k)",
    "g*C(k)",
    "g + g:C(k)",
    "g:x",
    "x + g:x",
    "g*x*C(a)",
    "g:C(a):C(b)",
    "g:C(a) + g:C(b)",
    "C(k)/x",
    "x %in% C(k)",
    "(x + age + g + C(a))**2",
    "(x + age + g)**3 - x:age",
    "(1 + x):(g + age)",
    "bs(age, df=5)",
    "bs(age, knots=[30, 50], degree=2):g",
    "poly(x, 3) * g",
    "poly(x, 2):poly(age, 2)",
    "cr(age, df=4) + cc(p, df=4)",
    "scale(x) + center(age):scale(p)",
    "bs(scale(np.log(age)), df=4)",
    "C(g, contr.sum) + C(k, contr.helmert) + C(a, contr.poly)",
    "C(g, contr.treatment('west')) * x",
    "C(age > 40):x + I(x > 0)",
]


def rank(*matrices):
    both = np.hstack(matrices)
    return np.linalg.matrix_rank(both / np.linalg.norm(both, axis=0), tol=1e-9)


def encoded(text, df):
    reader = Reader(df, {}, Log())
    terms = bind_terms(text, reader)
    table = {column: reader.read(column) for column in columns_of(f for term in terms for f in term.factors)}
    return encoding.Encoding.fit(terms, lambda expression: table, len(df)), table


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("text", FORMULAS)
def test_spans_the_space_of_formulaics_matrix(text, is_sparse, monkeypatch):
    if is_sparse:
        monkeypatch.setattr(encoding, "SPARSE_CELLS", 0)
        monkeypatch.setattr(encoding, "SPARSE_DENSITY", 2)
    df, order = clean(), np.random.default_rng(0).permutation(240)
    frozen, table = encoded(text, df)
    matrix = frozen.evaluate(table, order)
    assert isinstance(matrix, np.ndarray) != is_sparse
    every, theirs = dense(matrix), model_matrix(text, df).to_numpy(float)[order]
    ours = every[:, ~frozen.columns.reference]
    assert rank(ours) == rank(theirs) == rank(every, theirs)


def test_each_column_is_what_its_name_says():
    df = clean()
    frozen, table = encoded("x + C(g, contr.treatment('south')) + g:C(a):x", df)
    columns = dict(zip(frozen.columns.names, frozen.evaluate(table, np.arange(len(df))).T))
    np.testing.assert_array_equal(columns["g[west]:C(a)[1]:x"], (df.g == "west") * df.a * df.x)
    assert np.array(frozen.columns.names)[frozen.columns.reference][0] == "C(g, contr.treatment('south'))[south]"


def _joined(parts):
    pairs = st.tuples(parts, st.sampled_from([" + ", " - ", ":", "*", "/"]), parts).map("".join)
    return pairs | pairs.map("({})".format) | pairs.map("({})**2".format)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(st.recursive(st.sampled_from(["a", "b", "c", "e", "C(g)", "C(h)", "log(a)"]), _joined, max_leaves=6))
def test_terms_are_formulaics_wherever_they_are_accepted(text):
    try:
        ours = expand(text)
    except FormulaError as error:
        assert "I(" in str(error)
        return
    theirs = {frozenset(factor.expr for factor in term.factors) for term in Formula(text)} - {frozenset(["1"])}
    assert set(map(frozenset, ours)) == theirs
