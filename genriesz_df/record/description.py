"""The call in words, the call as it was made, and the account of its rows."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ..frames.dropped_rows import DroppedRows

LEVEL_SHARES = "level shares"  # the weights that stand in beside small strata


@dataclass(frozen=True)
class Description:
    """Text for people. `arms` is empty for an estimand without any, and lists the control first."""

    estimand: str = ""
    formula: str = ""
    outcome: str = ""
    treatment: str = ""
    arms: tuple[str, ...] = ()
    generator: str = ""  # or the method that stands in its place
    weighting: str = ""
    basis: str = ""
    outcome_model: str = ""
    cross_fitting: str = ""
    sampling_weights: str = ""
    fixed_effects: tuple[str, ...] = ()
    unit: str = ""  # of a long panel
    regression: str = ""  # 'OLS' or '2SLS', where every estimator is that


@dataclass(frozen=True)
class Specification:
    """A public call, less its data. `outcome` is the place in the formula of the one that a record is of.

    One from a file is not trusted, and its terms may hold no Python but plain arithmetic.
    """

    function: str
    formula: str
    keywords: dict[str, Any]
    outcome: int = 0
    is_trusted: bool = True


@dataclass(frozen=True)
class RowAccount:
    """`left_out` counts the rows that were complete but not used, by a reason that is worded for people.

    `restricted` of them went because `trim` or overlap='drop' narrowed the population. `dropped_parts` says what
    overlap='drop' left out: 'categories', 'groups' or 'cells'. `trim` is set if it left out any row. `filled` counts
    each column's gaps that were filled with its mean. `extrapolated` says that no weights reach some rows, so
    the outcome model stands in there.
    """

    missing: DroppedRows = field(default_factory=DroppedRows)
    left_out: dict[str, int] = field(default_factory=dict)
    restricted: int = 0
    dropped_parts: frozenset[str] = frozenset()
    trim: tuple[float, float] | None = None
    filled: dict[str, int] = field(default_factory=dict)
    extrapolated: bool = False

    def __add__(self, other: RowAccount) -> RowAccount:
        return RowAccount(
            missing=self.missing + other.missing,
            left_out=dict(Counter(self.left_out) + Counter(other.left_out)),
            restricted=self.restricted + other.restricted,
            dropped_parts=self.dropped_parts | other.dropped_parts,
            trim=self.trim or other.trim,
            filled=self.filled | other.filled,
            extrapolated=self.extrapolated or other.extrapolated,
        )

    @property
    def unused(self) -> dict[str, int]:
        """`left_out`, and the rows whose sampling weight is zero."""
        return self.left_out | ({"zero weight": self.missing.unweighted} if self.missing.unweighted else {})
