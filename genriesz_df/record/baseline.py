"""An experiment's covariates by arm."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.matrices import Array
from ..inference.intervals import Inference


@dataclass(frozen=True)
class BaselineRow:
    """`means` and `deviations` are by arm. `differences` are from the control, and None where there are none."""

    name: str
    rows: int
    means: Array
    deviations: Array
    differences: Inference | None


@dataclass(frozen=True)
class Baseline:
    """`arms` lists the control first, and `rows` and `clusters` count by arm.

    `redrawn` says what the joint test redrew, and is empty where it used the χ² distribution.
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
    redrawn: str
