"""Whom a result is about, where its estimand's name does not say it all."""

from __future__ import annotations

import re

import numpy as np

from ...errors import counted
from ..weighting import Weighting

_RESTRICTION = r"trim=\(.*?\)|overlap='drop'"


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
    record = result._record
    counts = {reason: rows for reason, rows in record.left_out.items() if re.search(_RESTRICTION, reason)}
    # A unit that is left out of only some of a panel's cells is in no count.
    messages = (*record.description.warnings, *record.description.notes)
    told = [found[1] for text in messages if (found := re.match(f"({_RESTRICTION}) left out (?!no rows)", text))]
    keywords = dict.fromkeys([*re.findall(_RESTRICTION, " ".join(counts)), *told])
    if not keywords:
        return ""
    causes = " or ".join(
        f"with a propensity outside {keyword.removeprefix('trim=')}"
        if keyword.startswith("trim=")
        else "in categories that lack an arm"
        for keyword in keywords
    )
    is_counted = counts and record.study.timing is None
    return f"{counted(sum(counts.values()), 'observation') if is_counted else 'observations'} {causes}"


def filled_with_means(result: Weighting) -> dict[str, str]:
    """The columns whose gaps missing='indicator' filled with their mean, each with its count of rows."""
    pattern = re.compile(r"The gaps in (.*) \(([\d,]+ rows?)\) were filled with its mean", re.DOTALL)
    return {found[1]: found[2] for found in map(pattern.match, result._record.description.notes) if found}
