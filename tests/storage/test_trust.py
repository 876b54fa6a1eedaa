"""A file's terms are evaluated only if they are plain arithmetic, or if the user trusts the file."""

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr

from .saved_files import reloaded

DATA = grr.datasets.noncompliance(400).assign(g=lambda df: np.where(df.x3 > 0, "a", "b"))
CALLS = []
CUTOFF = 0.3


def spy(values):
    CALLS.append(1)
    return values


AGAIN = {
    "predict": (lambda: grr.ate("y ~ z | x1", DATA).heterogeneity("spy(x1)", DATA), lambda one: one.predict(DATA)),
    "heterogeneity": (lambda: grr.ate("y ~ z | spy(x1)", DATA), lambda one: one.heterogeneity("x2", DATA).params),
    "outcome": (lambda: grr.ate("spy(y) ~ z | x1", DATA), lambda one: one.randomization_test(DATA, 19).p_value),
    "fixed_effect": (lambda: grr.ate("y ~ z | 1 | spy(g)", DATA), lambda one: one.randomization_test(DATA, 19).p_value),
    "instrument": (lambda: grr.late("y ~ d", DATA, instrument="spy(z)"), lambda one: one.compliers("x1", DATA).params),
    "pre": (lambda: grr.did("y ~ z", DATA, pre="spy(x1)"), lambda one: one.heterogeneity("x2", DATA).params),
    "outcome_basis": (
        lambda: grr.ate("y ~ z | x1 + x2", DATA, outcome_basis="spy(x1) + x2"),
        lambda one: one.sensitivity(benchmark="x2", data=DATA).benchmarks,
    ),
}


@pytest.mark.parametrize("case", AGAIN)
def test_code_in_a_file_runs_only_with_trust(case, tmp_path):
    fit, member = AGAIN[case]
    result = fit()
    loaded = reloaded(result, tmp_path)
    CALLS.clear()
    with pytest.raises(grr.FormulaError, match=r"spy\(.*trust=True"):
        member(loaded)
    assert not CALLS
    np.testing.assert_allclose(member(grr.load(tmp_path / "result.grr", trust=True)), member(result))


@pytest.mark.parametrize(
    "term",
    [
        "I(x1.abs())",
        "I(x1 + len('a'))",
        "I(x1 + np.linalg.norm([1]))",
        "I(x1 + [1][0])",
        "I((lambda v: v)(x1))",
        "I(x1 * np.sum(x1))",
        "np.add(x1, 1, None)",
        "I(x1 + ().__sizeof__())",
    ],
)
def test_all_else_needs_trust(term, tmp_path):
    with pytest.raises(grr.FormulaError, match="trust=True"):
        reloaded(grr.ate(f"y ~ z | {term}", DATA), tmp_path).heterogeneity("x2", DATA)


def test_a_name_counts_by_what_it_stands_for(tmp_path):
    loaded = reloaded(grr.ate("y ~ z | center(x1)", DATA), tmp_path)
    center = spy  # noqa: F841
    with pytest.raises(grr.FormulaError, match="trust=True"):
        loaded.heterogeneity("x2", DATA)


def test_plain_terms_need_no_trust_and_nor_do_the_users_own(tmp_path):
    terms = (
        "bs(x1, knots=[0, 0.5]) + np.log1p(abs(x2)) + I((x3 > CUTOFF) & (g == 'a')) + np.where(x2 > np.pi / 9, x2, -1)"
    )
    result = grr.late(f"y ~ d | {terms} + C(g, contr.treatment('b')):Q('x3')", DATA, instrument="I(z > 0)")
    loaded = reloaded(result, tmp_path)
    for member in (
        lambda one: one.compliers("spy(x1)", DATA).tidy(),
        lambda one: one.heterogeneity("spy(x1)", DATA).predict(DATA),
    ):
        pd.testing.assert_frame_equal(member(loaded), member(result))
