"""The mean outcome at one level of a continuous treatment, E γ(level, x)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.notices import Log
from ..frames.reader import Column
from ..samples.copies import check_held_functions
from ..samples.rows import Design, Move
from ..samples.sample import Sample
from .base import Functional, Target


@dataclass(frozen=True)
class MeanAtDose(Functional):
    """`columns` are the readings of the treatment's one column."""

    columns: tuple[Column, ...]
    level: float
    target: Target = Target(signed=False)  # noqa: RUF009

    def freeze(self, design: Design, sample: Sample, log: Log) -> Callable[[Sample], list[Move]]:
        names = design.model.treatment.names
        design.check_row_wise(sample.table, names, "at a changed treatment")
        check_held_functions(sample, set(names), log)
        return lambda part: [Move(part.table | dict.fromkeys(self.columns, np.full(len(part), self.level)), 1.0, 0)]
