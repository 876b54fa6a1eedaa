"""Effects that were computed from a fit's own, and are reported in their place."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..core.matrices import Array
from ..inference.effects import Estimates


@dataclass(frozen=True)
class FrozenFactor:
    """What a factor learnt from the rows of the fit: a spline's knots, a category's levels.

    `constants` is a checksum of the values that it took from the user's own variables.
    """

    state: dict[int, dict[str, Any]]
    levels: pd.Index | None
    width: int
    reference: int
    constants: int


@dataclass(frozen=True)
class Profile:
    """The columns' means in the population, with one moderator set to each of `values`: numbers, or levels as text."""

    values: list[Any]
    columns: Array


@dataclass(frozen=True)
class Projection:
    """The derived effects are, for each of `effects` in turn, a coefficient for each column of `terms`.

    `ranges` has the ends of each numeric moderator. `mixes_rows` names a factor that cannot be evaluated on other rows.
    """

    terms: str
    effects: tuple[str, ...]
    factors: dict[str, FrozenFactor]
    profiles: dict[str, Profile]
    ranges: dict[str, tuple[float, float]]
    mixes_rows: str = ""
    is_trusted: bool = True  # false for terms that come from a file


@dataclass(frozen=True)
class Member:
    """One of the results in a combination, in words."""

    label: str
    estimand: str
    formula: str
    estimator: str
    observations: int


@dataclass(frozen=True)
class Derivation:
    """`method` made the effects, and `title` says what they are, as in 'Risk ratio (ATE)'.

    `scales` marks the ratios, as `inference.log_scale` has it. `equalities` has the restrictions of equality_test(),
    where they are not the usual ones. `subgroups` holds the positions of the rows behind each estimate that rests on a
    part of the sample, and is empty in a file without rows.
    """

    method: str
    title: str
    effects: Estimates
    scales: tuple[str, ...] = ()
    equalities: Array | None = None
    subgroups: dict[str, Array] = field(default_factory=dict)
    projection: Projection | None = None
    members: tuple[Member, ...] = ()
    is_projected: bool = False  # the effects rest on a projection's scores, and not on the fit's own
