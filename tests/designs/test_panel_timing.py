"""Timing that contradicts itself."""

import numpy as np
import pytest

import genriesz_df as grr

CALL = {"formula": "y ~ d", "unit": "unit", "time": "year"}


@pytest.mark.parametrize("recode", [{2003: 2004, 2004: 2005, 2005: 2006}, {2005: 9999}])
def test_a_cohort_later_than_its_treatment_is_refused(recode):
    panel = grr.datasets.staggered_panel(100)
    with pytest.raises(grr.DataError, match="d switches on before the period that cohort='cohort' gives"):
        grr.did(**CALL, data=panel.assign(cohort=panel.cohort.replace(recode)), cohort="cohort")


def test_a_treatment_that_marks_the_group_agrees_with_any_cohort():
    panel = grr.datasets.staggered_panel(100)
    marked = grr.did(**CALL, data=panel.assign(d=panel.cohort > 0), cohort="cohort")
    np.testing.assert_allclose(marked.tidy(), grr.did(**CALL, data=panel).tidy())
