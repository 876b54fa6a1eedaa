"""A balance table's columns: one statistic of one result, before or after weighting."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import GRRError
from ...record.diagnostics import by_arm
from ...record.record import Record
from ..populations import as_two_arms
from ..samples import is_weighted
from .grid import one_line
from .names import Labels

MEANS = ("target", "treated", "control")


@dataclass(frozen=True)
class BalanceColumn:
    """`values` is by panel and term, and `sizes` by panel: an arm's rows before weighting, its effective size after.

    `arm` says whose column it is, where the arms stand side by side.
    """

    title: str
    when: str
    statistic: str
    arm: str
    values: dict[tuple[str, str], float]
    sizes: dict[str, float]
    spreads: dict[tuple[str, str], float]

    @property
    def content(self) -> tuple[str, str]:
        return self.statistic, self.arm

    def agrees_with(self, other: BalanceColumn) -> bool:
        pairs = [(value, other.values[key]) for key, value in self.values.items() if key in other.values]
        same_sizes = self.sizes.keys() == other.sizes.keys() and _close(self.sizes.values(), other.sizes.values())
        return bool(pairs) and same_sizes and _close(*zip(*pairs))


def _close(first: Any, second: Any) -> bool:
    return bool(np.allclose(list(first), list(second), rtol=1e-9, atol=1e-12, equal_nan=True))


@dataclass(frozen=True)
class _Comparison:
    """`arms` names each statistic's column, and `size_rows` has each side's row in the table of sizes."""

    heading: str
    arms: dict[str, str]
    size_rows: dict[str, int]


def has_several_arms(record: Record) -> bool:
    return any(len(fit.comparisons()) > 1 for fit in record.fits)


def columns_of(
    title: str,
    record: Record,
    frame: pd.DataFrame,
    spreads: pd.DataFrame,
    wanted: Mapping[str, Sequence[str]],
    wide: bool,
    label: Labels,
) -> list[BalanceColumn]:
    if frame.empty:
        raise GRRError("This result has no covariates to tabulate. Name some, as in terms='age + educ', with data=.")
    if record.fits[0].target.unobserved:
        frame = as_two_arms(frame)
    comparisons = _comparisons(record, wide and has_several_arms(record), label)
    places = pd.factorize(frame.index.get_level_values(0))[0] if len(comparisons) > 1 else np.zeros(len(frame), int)
    owners = [comparisons[place] for place in places]
    keys = [(owner.heading, str(term)) for owner, term in zip(owners, frame.index.get_level_values(-1))]
    sizes_by_arm = by_arm(record)
    columns = []
    for when, statistics in wanted.items():
        if when == "after" and not is_weighted(record):
            continue
        size = sizes_by_arm["rows" if when == "before" else "ess"].to_numpy(dtype=float)
        for statistic in statistics:
            source = "mean_target" if statistic == "target" else f"{'mean_' * (statistic in MEANS)}{statistic}_{when}"
            arms = [owner.arms.get(statistic, "") for owner in owners]
            for arm in dict.fromkeys(arms):
                is_own = np.array(arms) == arm
                own_keys = list(compress(keys, is_own))
                values = dict(zip(own_keys, frame[source][is_own]))
                below = dict(zip(own_keys, spreads[source][is_own], strict=True)) if source in spreads else {}
                sizes = {
                    one.heading: size[one.size_rows[statistic]]
                    for one in comparisons
                    if statistic in one.size_rows and one.arms.get(statistic, "") == arm
                }
                columns.append(BalanceColumn(title, when, statistic, arm, values, sizes, below))
    return columns


def _comparisons(record: Record, wide: bool, label: Labels) -> list[_Comparison]:
    comparisons = []
    first = 0
    for fit in record.fits:
        arms = fit.target.arms
        pairs = [(treated, control) for _, treated, control in fit.comparisons()]
        for treated, control in pairs:
            size_rows = {"treated": first + treated, "control": first + control}
            if fit.target.unobserved:
                pair = label.setting(arms[treated]) * (len(arms) > 1)
                del size_rows["control"]
            else:
                pair = f"{label.setting(arms[treated])} against {label.setting(arms[control])}" * (len(arms) > 2)
            names = {}
            if wide:
                pair = ""
                names["treated"] = _arm_name(arms[treated], record, label)
                names["control"] = label("Target") if fit.target.unobserved else _arm_name(arms[control], record, label)
                # A difference goes by the arm that varies. In repeated cross-sections, that is the control.
                names["smd"] = names["var_ratio"] = names["control" if pairs[0][0] == pairs[-1][0] else "treated"]
            heading = one_line("; ".join(filter(None, (label.setting(fit.title), pair))))
            comparisons.append(_Comparison(heading, names, size_rows))
        first += len(arms)
    return comparisons


def _arm_name(arm: str, record: Record, label: Labels) -> str:
    """A level such as 'cash' speaks for itself, and a number does not."""
    name = label.level(arm, record.description.treatment)
    return name if name[:1].isalpha() and "=" not in name else label.setting(arm)


def without_repeats(each: Sequence[Sequence[BalanceColumn]]) -> list[BalanceColumn]:
    """Unweighted columns on which all results agree come once, first; an arm that keeps its weights is not repeated."""
    if len(each) == 1:
        return list(each[0])
    shared = {}
    for alike in zip(*each):
        first = alike[0]
        is_alike = all(one.when == "before" and one.content == first.content for one in alike)
        if is_alike and all(one.agrees_with(other) for one in alike for other in alike):
            values = {key: value for one in alike for key, value in one.values.items()}
            spreads = {key: value for one in alike for key, value in one.spreads.items()}
            shared[first.content] = replace(first, title="", values=values, spreads=spreads)
    columns = list(shared.values())
    for own in each:
        unweighted = {column.content: column for column in own if column.when == "before"}
        for column in own:
            twin = unweighted.get(column.content) if column.statistic in MEANS else None
            if not (column.content in shared if column.when == "before" else twin and column.agrees_with(twin)):
                columns.append(column)
    return columns
