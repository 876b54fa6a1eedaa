"""The account of the rows that were dropped."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from .. import messages
from ..core.errors import DataError, counted
from ..core.notices import Notice

MANY_DROPPED = 0.10
UNEVEN_DROPPED = 0.05


@dataclass
class DroppedRows:
    """Rows given and rows lost. A row with gaps in two columns counts under both, and once in `incomplete`."""

    rows: int = 0
    incomplete: int = 0
    unweighted: int = 0
    by_column: dict[str, int] = field(default_factory=dict)
    by_arm: dict[str, tuple[int, int]] = field(default_factory=dict)  # rows lost, rows given

    def __add__(self, other: DroppedRows) -> DroppedRows:
        columns = {
            name: self.by_column.get(name, 0) + other.by_column.get(name, 0)
            for name in self.by_column | other.by_column
        }
        arms = {
            arm: np.add(self.by_arm.get(arm, (0, 0)), other.by_arm.get(arm, (0, 0)))
            for arm in self.by_arm | other.by_arm
        }
        return DroppedRows(
            self.rows + other.rows,
            self.incomplete + other.incomplete,
            self.unweighted + other.unweighted,
            columns,
            {arm: (int(lost), int(given)) for arm, (lost, given) in arms.items()},
        )

    @property
    def columns_text(self) -> str:
        return messages.gaps_by_column(tuple(self.by_column.items()))

    def check(self, missing: str, covariates: Collection[str] = ()) -> list[Notice]:
        """Raise if the losses are not allowed or leave nothing, and return the warnings that they call for.

        `covariates` are the columns whose gaps missing='indicator' could fill.
        """
        if not self.rows:
            raise DataError("The data have no rows. Check the selection that made them.")
        has_empty_column = self.rows in self.by_column.values()
        lacks_covariates = not self.by_column.keys().isdisjoint(covariates)
        indicator_helps = missing != "indicator" and lacks_covariates and not has_empty_column
        if self.incomplete and missing == "raise":
            raise DataError(
                f"Values are missing on {counted(self.incomplete, 'row')} ({self.columns_text}), and missing='raise'. "
                "Fill them, or use missing='drop'" + (" or missing='indicator'." if indicator_helps else ".")
            )
        if self.incomplete + self.unweighted == self.rows:
            if not self.incomplete:
                raise DataError("No rows are left: weights= is zero on all of them. Check that column.")
            raise DataError(
                f"No rows are left after dropping those with missing values ({self.columns_text}, of {self.rows:,}). "
                "Mend or leave out the column that took them"
                + (", or use missing='indicator' for a covariate." if indicator_helps else ".")
            )
        notices: list[Notice] = []
        if self.incomplete > MANY_DROPPED * self.rows:
            notices.append(
                messages.many_rows_dropped(
                    dropped=int(self.incomplete),
                    rows=int(self.rows),
                    by_column=tuple(self.by_column.items()),
                    indicator_helps=indicator_helps,
                )
            )
        if self._is_uneven():
            shares = tuple((arm, float(lost / given)) for arm, (lost, given) in self.by_arm.items())
            notices.append(messages.rows_dropped_unevenly(share_by_arm=shares, indicator_helps=indicator_helps))
        return notices

    def _is_uneven(self) -> bool:
        if len(self.by_arm) < 2:
            return False
        lost, given = np.array(list(self.by_arm.values()), dtype=float).T
        rates, overall = lost / given, lost.sum() / given.sum()
        noise = np.sqrt(overall * (1 - overall) * (1 / given[rates.argmax()] + 1 / given[rates.argmin()]))
        return bool(np.ptp(rates) > max(UNEVEN_DROPPED, 2 * noise))
