"""New results from a result's own effects: contrasts, ratios and projections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..core.errors import AbsentError, GRRError
from ..record import heterogeneity
from ..record.contrasts import contrasted, ratio_of_means
from ..record.moderators import columns_at
from ..record.record import Record
from .benchmarks import same_fit_again
from .experiment import Experiment

if TYPE_CHECKING:
    from typing_extensions import Self


class Deriving(Experiment):
    """The part of `Results` that reports other effects of the same fit."""

    def contrast(self, contrasts: str | Sequence[str] | Mapping[str, str]) -> Self:
        """Linear combinations of the effects, such as 'd[young=1] - d[young=0]'; or a dict from names to such text."""
        return type(self)(contrasted(self._record, contrasts))

    def ratio(self, kind: Literal["risk", "odds", "percent"] = "risk") -> Self:
        """Each arm's mean over the control's, their odds ratio, or the change in percent. Tests use the log scale."""
        return type(self)(ratio_of_means(self._record, kind))

    def heterogeneity(self, terms: str, data: Any = None) -> Self:
        """The least-squares projection of the conditional effect on `terms`, such as 'age + C(race)'.

        `data` is the frame of the fit. The result has `predict`, and its `plot` draws the effect along a moderator.
        """
        record = self._record
        heterogeneity.check_has_conditional_effects(record)
        frame = record.rows_in_memory("heterogeneity()").verified(data, "to read the moderators")
        return type(self)(heterogeneity.projection_on(_with_models(record, frame), terms, frame))

    def predict(self, data: Any, alpha: float = 0.05, reps: int = 9999, seed: int = 0) -> pd.DataFrame:
        """After `heterogeneity`: the projected effect at each row of `data`, with a band that covers them all at once.

        With several arms or groups, the rows are by effect and then by row.
        """
        index, columns = columns_at(heterogeneity.projection_of(self._record, "predict()"), data)
        found = heterogeneity.predictions(self._record, columns, alpha, reps, seed)
        tables = {effect: table.set_axis(index) for effect, table in found.items()}
        return next(iter(tables.values())) if len(tables) == 1 else pd.concat(tables, names=["term"])

    def randomization_test(self, data: Any, reps: int = 1999, seed: int = 0) -> pd.DataFrame:
        _check_can_redraw(self._record)
        return super().randomization_test(data, reps, seed)

    randomization_test.__doc__ = Experiment.randomization_test.__doc__

    @property
    def sorted_groups(self) -> pd.Series:
        """After `grr.sorted_effects`: each row's group, from 1 for the lowest predicted effect; NaN if it has none."""
        derivation = self._record.derivation
        if derivation is None or derivation.method != "grr.sorted_effects":
            raise AbsentError("sorted_groups belongs to the result of grr.sorted_effects.")
        row_map = self._record.rows_in_memory("sorted_groups")
        groups = np.full(row_map.size, np.nan)
        for number, positions in enumerate(derivation.subgroups.values(), start=1):
            groups[positions] = number
        return pd.Series(groups, index=row_map.index, name="group")


def _check_can_redraw(record: Record) -> None:
    """A randomisation test is of a fit's own effects, and is matched to them by name. A ratio has the same null."""
    if record.derivation is not None and record.derivation.method != "ratio()":
        record.require_own_effects("randomization_test()")
    record.require_support("randomization_test")
    if record.fits[0].target.is_external:
        raise GRRError(
            "randomization_test() redraws the arms in the data, and tests that no one there has an effect. Use it on "
            "grr.ate without target=."
        )
    if record.fits[0].target.unobserved:
        raise GRRError("randomization_test() needs an outcome on every row. Fit with missing='drop'.")


def _with_models(record: Record, frame: pd.DataFrame) -> Record:
    """A file holds no model's equations, so a fit that has some is made again."""
    if heterogeneity.has_signals(record):
        return record
    if record.specification is None:
        raise GRRError(
            "heterogeneity() needs the fit's models, and this result was saved without the call's functions. Fit again."
        )
    again = same_fit_again(record, frame)
    # A file's notes are only words, so those that a projection outdates could not be told from the others.
    notices = (*(notice for notice in record.notices if notice.is_warning), *again.notes)
    return replace(record, effects=again.effects, stages=again.stages, means=again.means, notices=notices)
