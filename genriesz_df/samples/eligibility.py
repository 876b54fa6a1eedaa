"""Who, within each cohort, the treatment can reach."""

from __future__ import annotations

import numpy as np

from ..core.errors import DataError, FormulaError, listed
from ..core.matrices import Array
from ..frames.columns import numbers_of, used_levels
from ..frames.periods import NEVER
from .arms import conventional_order
from .selection import Selection


def read_eligible(selection: Selection, name: str, rows: Array) -> Array:
    """Marks on `rows`, where the column is known."""
    for term in selection.model.all_terms:
        if name in term.names:
            raise FormulaError(
                f"The term {term.label} reads eligible=. Take it out: the eligible and the ineligible have their own "
                "models."
            )
    labels = used_levels(selection.reader.labels(name)[rows])
    numbers = numbers_of(labels)
    levels = (labels.categories if numbers is None else numbers).tolist()
    order = conventional_order(levels)
    if order is None:
        raise DataError(
            f"eligible={name!r} holds {listed(labels.categories)}. It must be 1 or True for the eligible, and 0 or "
            "False for the others, and both must occur."
        )
    return np.asarray(labels.codes == levels.index(order[1]))


def check_both_in_cohorts(name: str, eligible: Array, start: Array) -> None:
    """The usual slips: the ineligible have no cohort, or only the treated count as eligible."""
    if eligible[start != NEVER].all():
        raise DataError(
            f"Everyone in a treated cohort is eligible by {name!r}. Give the ineligible the cohort of their group: "
            "the period in which its eligible are first treated."
        )
    if not eligible[start != NEVER].any():
        raise DataError(f"No one in a treated cohort is eligible by {name!r}. Check that column, and cohort=.")
    if (start == NEVER).any() and len(np.unique(eligible[start == NEVER])) < 2:
        raise DataError(
            f"eligible={name!r} takes one value among the never treated. There too it must mark those who would be "
            "eligible; or leave those groups out, and use comparison='not_yet'."
        )
