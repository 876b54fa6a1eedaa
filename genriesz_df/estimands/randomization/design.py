"""What was assigned to treatment, and within which strata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ... import messages
from ...core.errors import DataError
from ...core.matrices import Array
from ...core.notices import issue
from ...inference.assignments import Assignments
from ...inference.covariance import Clustering
from ...samples.levels import Levels, is_constant_within


@dataclass(frozen=True)
class Units:
    """The units that hold some observations. `of` is each observation's unit, and `cluster` each unit's cluster."""

    assignments: Assignments
    of: Array
    cluster: Array | None

    def sums(self, values: Array, among: Array | slice = slice(None)) -> Array:
        return np.bincount(self.of[among], values, len(self.assignments.label))


@dataclass(frozen=True)
class Design:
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
    ) -> Design:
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
