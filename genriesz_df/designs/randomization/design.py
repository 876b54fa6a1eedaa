"""What was assigned to treatment and within which strata, beside the result that is tested."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import messages
from ...core.errors import DataError
from ...core.matrices import Array
from ...core.notices import issue
from ...data.samples.sample import Levels, is_constant_within
from ...inference.covariance import Clustering
from ...inference.randomization import Assignments, Studentiser, redraw
from ...record.record import Record
from ..call import Call

# What was assigned to treatment, and within which strata.


@dataclass(frozen=True)
class Units:
    """The units that hold some observations. `of` is each observation's unit, and `cluster` each unit's cluster."""

    assignments: Assignments
    of: Array
    cluster: Array | None

    def sums(self, values: Array, among: Array | slice = slice(None)) -> Array:
        return np.bincount(self.of[among], values, len(self.assignments.label))


@dataclass(frozen=True)
class AssignmentDesign:
    """By observation: the `unit` that it was assigned with, its stratum, and a `cluster` that holds several units."""

    unit: Array
    stratum: Array
    cluster: Array | None
    words: str
    whole_clusters: str = ""  # the clustering whose clusters are the units, if any

    @classmethod
    def of(
        cls,
        label: Array,
        positions: Array,
        clusterings: Sequence[Clustering],
        noun: str,
        fixed_effects: Sequence[Levels],
        categories: Sequence[Levels] = (),
    ) -> AssignmentDesign:
        """The strata are the first fixed effect's levels, or else those of the first category that can serve.

        To hold the arms' counts in a category is valid whether or not the experiment did.
        """
        ways = [(way.name, _codes(way, positions)) for way in clusterings]
        whole = [(name, codes) for name, codes in ways if is_constant_within(codes, label)]
        name, unit = min(whole, key=lambda way: way[1].max(), default=("", np.arange(len(label))))
        if ways and not whole:
            _warn_if_nearly_whole(*ways[0], label)
        candidates = fixed_effects[:1] or categories
        strata = next((levels for levels in candidates if is_constant_within(unit, levels.codes)), None)
        if fixed_effects and strata is None:
            first = fixed_effects[0].label
            raise DataError(
                f"Clusters of {name} were treated whole, and some lie in several levels of {first}, so they cannot be "
                f"redrawn within those. Put the design's strata first among the fixed effects; or if there were none, "
                f"write {first} as a C() term."
            )
        holds_several = bool(ways) and ways[0][1] is not unit and is_constant_within(unit, ways[0][1])
        return cls(
            unit=unit,
            stratum=np.zeros(len(label), dtype=np.intp) if strata is None else strata.codes,
            cluster=ways[0][1] if holds_several else None,
            words=(f"clusters of {name}" if whole else noun) + ("" if strata is None else f" within {strata.label}"),
            whole_clusters=name,
        )

    def units(self, chosen: Array, label: Array) -> Units:
        """`label` is that of each of the `chosen` observations."""
        _, first, of = np.unique(self.unit[chosen], return_index=True, return_inverse=True)
        cluster = None if self.cluster is None else np.unique(self.cluster[chosen[first]], return_inverse=True)[1]
        return Units(Assignments.of(self.stratum[chosen[first]], label[first].astype(np.intp)), of, cluster)


def has_clusters(positions: Array, clusterings: Sequence[Clustering]) -> Array:
    """False only outside the fit, where a cluster that was given afterwards may be missing."""
    known = np.ones(len(positions), dtype=bool)
    for way in clusterings:
        assert way.codes is not None
        known &= np.append(way.codes, -1)[np.minimum(positions, len(way.codes))] >= 0
    return known


def _codes(clustering: Clustering, positions: Array) -> Array:
    assert clustering.codes is not None
    return np.unique(clustering.codes[positions], return_inverse=True)[1]


def _warn_if_nearly_whole(name: str, cluster: Array, label: Array) -> None:
    label = np.unique(label, return_inverse=True)[1]
    sizes = np.bincount(cluster)
    kinds = label.max() + 1
    mixed = int(np.count_nonzero(np.bincount(np.unique(cluster * kinds + label) // kinds) > 1))
    chance = 1 - ((np.bincount(label) / len(label))[:, None] ** sizes).sum(axis=0)
    if mixed < min(chance.sum() / 2, chance.sum() - 3 * np.sqrt(np.abs(chance * (1 - chance)).sum())):
        issue(messages.clusters_nearly_whole(name, mixed, len(sizes)))


# A result with its call, and the frame of verdicts on its effects.


@dataclass(frozen=True)
class Study:
    """`clusterings` holds those of the result's errors, and then those of its call."""

    record: Record
    call: Call
    clusterings: tuple[Clustering, ...]
    reps: int
    seed: int

    def keyword(self, name: str) -> Any:
        return self.call.specification.keywords.get(name)

    def in_group(self, group: str, positions: Array) -> Array:
        """Which of these rows of the frame are in a group of `by`."""
        if self.call.grouping is None:
            return np.ones(len(positions), dtype=bool)
        return np.asarray(self.call.grouping.labels(self.call.reader)[positions] == group)

    def studentiser(self, units: Units) -> Studentiser:
        return Studentiser(self.record.base_type, units.cluster)

    def verdicts(
        self, names: Sequence[str], design: AssignmentDesign, units: Units, statistic: Callable[[Array], Array]
    ) -> pd.DataFrame:
        found = redraw(units.assignments, statistic, self.reps, self.seed)
        if found.undefined.any():
            affected = tuple(name for name, count in zip(names, found.undefined) if count)
            issue(
                messages.undefined_draws(affected, int(found.undefined.max()), int(found.draws[0] + found.undefined[0]))
            )
        table = {
            "statistic": found.statistics,
            "p_value": found.p_values,
            "draws": found.draws,
            "enumerated": found.is_enumerated,
            "redrawn": design.words,
        }
        return pd.DataFrame(table, index=list(names))
