"""The balance of each arm against a target population that holds rows without an outcome."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from ..core.matrices import Array
from ..functionals import Target
from ..samples.moments import Moments


def facing_target(target: Target, before: Moments, moments: Moments) -> Moments:
    """The arms' `moments`, with the whole target population in place of the side that has no outcome."""
    if not target.unobserved:
        return moments
    sides = [Moments(*(values[[side]] for values in vars(before).values())) for side in target.members]
    population = reduce(operator.add, sides)
    pairs = zip(vars(target.of_weighted_sides(moments)).values(), vars(population).values())
    return Moments(*map(np.concatenate, pairs))


def target_table(
    target: Target, before: Moments, after: Moments, arm: int, raw_binary: bool, names: Sequence[str]
) -> pd.DataFrame:
    """Known means come with no variances, and so have no variance ratios."""
    binary = (target.of_weighted_sides(before) if target.unobserved == "means" else before).is_binary
    scale = np.where(binary & raw_binary, 1.0, target.smd_scale(before))
    table: dict[str, Array] = {}
    for when, own in (("before", before), ("after", after)):
        moments = facing_target(target, before, own)
        variances = moments.variances(binary)
        varies = (variances[-1] > 1e-20 * before.overall_variance) & ~before.is_constant
        ratio = np.full(len(names), np.nan)
        np.divide(variances[arm], variances[-1], out=ratio, where=varies & (variances[arm] >= 0))
        table |= {
            "mean_target": moments.mean[-1],
            f"mean_{when}": moments.mean[arm],
            f"smd_{when}": (moments.mean[arm] - moments.mean[-1]) / scale,
            f"var_ratio_{when}": ratio,
        }
    return pd.DataFrame(table, index=pd.Index(names, name="term"))
