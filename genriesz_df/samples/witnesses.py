"""A row for each label that occurs in a Dask frame, however many partitions it occurs in."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.limits import MAX_LEVELS
from ..core.matrices import Array
from ..formula.model import Model
from ..frames.columns import Values, is_categorical
from ..frames.reader import Table

SPREAD_ROWS = 20


@dataclass(frozen=True)
class Witnesses:
    """`place_of` leads from a subject and one of its labels to a row that has it. They add up over partitions.

    A subject keeps one more label than a category may have, which is enough to refuse it.
    """

    rows: pd.DataFrame
    place_of: dict[Hashable, dict[Hashable, int]]

    @classmethod
    def of(cls, frame: pd.DataFrame, subjects: Mapping[Hashable, tuple[Values, Array]]) -> Witnesses:
        """A subject has values, and their rows of the frame."""
        found = {subject: dict(_first_rows(*own)) for subject, own in subjects.items()}
        return cls._chosen(frame, found)

    @classmethod
    def _chosen(cls, frame: pd.DataFrame, found: dict[Hashable, dict[Hashable, int]]) -> Witnesses:
        rows = sorted({row for own in found.values() for row in own.values()})
        place = {row: number for number, row in enumerate(rows)}
        place_of = {subject: {label: place[row] for label, row in own.items()} for subject, own in found.items()}
        return cls(frame.iloc[rows], place_of)

    def __add__(self, other: Witnesses) -> Witnesses:
        found = {subject: dict(own) for subject, own in self.place_of.items()}
        for subject, theirs in other.place_of.items():
            own = found.setdefault(subject, {})
            for label, row in theirs.items():
                if len(own) <= MAX_LEVELS:
                    own.setdefault(label, len(self.rows) + row)
        if found == self.place_of or not len(other.rows):
            return self
        return self._chosen(pd.concat([self.rows, other.rows]), found) if len(self.rows) else other

    def count(self, subject: Hashable) -> int:
        return len(self.place_of.get(subject, ()))


def _first_rows(values: Values, rows: Array) -> Iterator[tuple[Hashable, int]]:
    labels = values if is_categorical(values) else pd.Categorical(values)
    first = np.full(len(labels.categories) + 1, -1)
    first[labels.codes[::-1]] = rows[::-1]
    present = np.flatnonzero(first[:-1] >= 0)[: MAX_LEVELS + 1]
    return zip(labels.categories[present].tolist(), first[present].tolist())


def spread_over(rows: Array) -> tuple[Values, Array]:
    """A subject whose witnesses are a few of the rows, from the first partition that has any."""
    chosen = rows[:: 1 + len(rows) // SPREAD_ROWS]
    return np.arange(len(chosen)), chosen


def categories_of(model: Model, table: Table, rows: Array) -> dict[Hashable, tuple[Values, Array]]:
    """The subjects from whose witnesses the terms learn the same levels as from the `table`, which holds `rows`."""
    subjects: dict[Hashable, tuple[Values, Array]] = {"rows": spread_over(rows)}
    for factor in model.factors if len(rows) else ():
        if not factor.stateful_calls and is_categorical(values := factor.evaluate(table)):
            subjects["term", factor.label] = values, rows
    return subjects
