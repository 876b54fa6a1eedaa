"""Categories in which an arm has no rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.errors import counted, listed
from ..core.matrices import Array
from ..formula.encoding import Term
from ..frames.columns import is_categorical, near_duplicates
from .sample import Sample


@dataclass(frozen=True)
class Lacking:
    """The categories of one term that lack an arm, and their rows."""

    term: str
    levels: list[str]
    out_of: int
    rows: Array
    twins: list[str]
    absent: list[int]  # the arms that some of them lack
    noun: str = "categories"

    def __str__(self) -> str:
        spelling = f"; {listed(self.twins, most=4)} differ only by case or outer spaces" if self.twins else ""
        return (
            f"{len(self.levels):,} of {self.out_of:,} {self.noun} of {self.term} "
            f"({listed(self.levels, quote=False)}; {counted(self.rows.sum(), 'row')}{spelling})"
        )


def lacking_categories(sample: Sample, arms: int, target: list[int] | None = None) -> list[Lacking]:
    """For each term made of categories or 0/1 columns. With `target`, only categories that hold one of those sides."""
    sides = arms + 1  # rows without an outcome may follow the arms
    found = []
    for term in sample.model.terms:
        cells = None if sample.model.mentions_treatment(term) else _cells(term, sample)
        if cells is None:
            continue
        counts = np.bincount(
            cells.codes.astype(np.intp) * sides + sample.sides, minlength=len(cells.categories) * sides
        )
        present = counts.reshape(-1, sides) > 0
        lacking = np.asarray(~present[:, :arms].all(axis=1) & present[:, target or slice(None)].any(axis=1))
        if lacking.any():
            levels = [_legible(str(level)) for level in cells.categories[lacking]]
            out_of = int(present.any(axis=1).sum())
            absent = np.flatnonzero(~present[lacking, :arms].all(axis=0)).tolist()
            found.append(Lacking(term.label, levels, out_of, lacking[cells.codes], near_duplicates(cells), absent))
    return found


def lacking_levels(sample: Sample, arms: int) -> list[Lacking]:
    """The same for each fixed effect."""
    found = []
    for levels in sample.levels:
        present = levels.counts_by(sample.sides, arms) > 0
        lacking = np.asarray(~present.all(axis=1))
        if lacking.any():
            names = list(map(_legible, levels.names(np.flatnonzero(lacking))))
            absent = np.flatnonzero(~present.all(axis=0)).tolist()
            found.append(Lacking(levels.label, names, levels.count, lacking[levels.codes], [], absent, "levels"))
    return found


def _legible(label: str) -> str:
    return label if label.isprintable() and label == label.strip() else repr(label)


def _cells(term: Term, sample: Sample) -> pd.Categorical | None:
    parts = []
    for factor in term.factors:
        values = factor.evaluate(sample.table)
        if not is_categorical(values):
            if values.ndim != 1 or not ((values == values.min()) | (values == values.max())).all():
                return None
            values = pd.Categorical(values).rename_categories(lambda level: f"{level:.12g}")
        parts.append(values)
    if len(parts) == 1:
        return parts[0]
    cells, codes = np.unique(np.column_stack([part.codes for part in parts]), axis=0, return_inverse=True)
    names = [tuple(str(part.categories[code]) for part, code in zip(parts, cell)) for cell in cells]
    return pd.Categorical.from_codes(codes.ravel(), pd.Index(names, tupleize_cols=False))
