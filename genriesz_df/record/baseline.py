"""An experiment's covariates by arm."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.matrices import Array
from ..inference.intervals import Inference


@dataclass(frozen=True)
class BaselineRow:
    """`means` and `deviations` are by arm. `differences` are from the control, and None where there are none.

    `left_out` counts those of the `rows` that the differences do not use, as their strata lack an arm.
    """

    name: str
    rows: int
    means: Array
    deviations: Array
    differences: Inference | None
    left_out: int


@dataclass(frozen=True)
class Baseline:
    """`arms` lists the control first, and `rows` and `clusters` count by arm.

    The joint test used the χ² distribution, unless it `is_redrawn`: by the `whole_clusters` if any, or else by row.
    """

    treatment: str
    arms: tuple[str, ...]
    covariates: tuple[BaselineRow, ...]
    rows: Array
    clusters: dict[str, Array]
    strata: tuple[str, ...]
    is_weighted: bool
    cov_types: tuple[str, ...]
    joint_p_value: float
    is_redrawn: bool
    whole_clusters: str
