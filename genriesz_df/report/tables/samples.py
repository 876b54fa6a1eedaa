"""Whom a result is about, where its estimand's name does not say it all."""

from __future__ import annotations

import numpy as np

from ...core.errors import counted
from ...results.weighting import Weighting


def compared_arms(result: Weighting) -> list[str]:
    """The arms, other than the control, that a reported effect is of."""
    arms = result._record.description.arms
    if len(arms) <= 2:
        return list(arms[1:])
    uses = sum(np.abs(piece.contrasts).sum(axis=0) for piece in result._record.study.pieces)
    return [arm for arm, used in zip(arms[1:], np.asarray(uses)[1:]) if used]


def target_arm(result: Weighting) -> str:
    """Which of several treated arms an ATT is for; otherwise empty."""
    arms, population = result._record.description.arms, result._record.study.pieces[0].fit.target.population
    return arms[population] if len(arms) > 2 and population else ""


def trimming(result: Weighting) -> str:
    """What `trim` and overlap='drop' left out, in a paper's words; empty if nothing."""
    record, keywords = result._record, result._record.description.restrictions
    if not keywords:
        return ""
    trims = [keyword.removeprefix("trim=") for keyword in keywords if keyword.startswith("trim=")]
    causes = [f"with a propensity outside {bounds}" for bounds in trims]
    drops = len(trims) < len(keywords)
    # The record does not say whether overlap='drop' took whole groups of by=, or parts of them.
    or_groups = " or groups" if record.study.groups else ""
    if record.study.timing is not None:
        # A unit that is left out of only some of a panel's cells is in no count.
        cells = [f"cohort-period cells{or_groups} with too few comparable units"] if drops else []
        return " and ".join([*(f"observations {cause}" for cause in causes), *cells])
    if drops:
        causes.insert(0, f"in categories{or_groups} that lack an arm")
    count = sum(rows for reason, rows in record.left_out.items() if any(keyword in reason for keyword in keywords))
    return f"{counted(count, 'observation') if count else 'observations'} {' or '.join(causes)}"
