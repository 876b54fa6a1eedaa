"""The kinds of table that a summary is made of."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.notices import Notice
from ..tables.grid import Grid, TableCell, TablePanel, one_line, words
from ..tables.numbers import Decimals, decimals_for, number
from .summary_report import SummaryReport


def number_grid(title: str, labels: Iterable[Any], columns: Mapping[str, Sequence[TableCell]]) -> Grid:
    rows = [[words(label), *cells] for label, *cells in zip(labels, *columns.values())]
    return Grid([[TableCell(), *map(TableCell, columns)]], [TablePanel(rows)], one_line(title), align="right")


def fact_grid(title: str, facts: Mapping[str, str]) -> Grid:
    rows = [[words(name), words(text)] for name, text in facts.items() if text]
    return Grid([], [TablePanel(rows)], one_line(title), align="left")


def numbers(values: Iterable[float], decimals: Decimals) -> list[TableCell]:
    return [number(value, decimals) for value in values]


def summary_decimals(errors: Any, estimates: Any) -> Decimals:
    """One more than a paper's table has, and powers of ten where billions would not fit the line."""
    decimals = decimals_for(errors, estimates)
    if decimals is None or np.max(np.abs(estimates) + 2 * errors) >= 1e9:
        return None
    return decimals + bool(np.min(errors) < 1000)


def effect_grid(title: str, frame: pd.DataFrame, alpha: float, letter: str, decimals: Decimals) -> Grid:
    columns = {
        "estimate": numbers(frame["estimate"], decimals),
        "std err": numbers(frame["std_error"], decimals),
        letter: [number(value, 2 if abs(value) < 1e5 else None) for value in frame["statistic"]],
        f"P>|{letter}|": numbers(frame["p_value"], 3),
        f"[{alpha / 2:g}": numbers(frame["conf_low"], decimals),
        f"{1 - alpha / 2:g}]": numbers(frame["conf_high"], decimals),
    }
    return number_grid(title, frame.index, columns)


def assemble(grids: Sequence[Grid], warnings: Sequence[Notice], notes: Sequence[Notice | str]) -> SummaryReport:
    lines = []
    for heading, messages in (("Warnings:", warnings), ("Notes:", notes)):
        lines += [heading, *(f"- {message}" for message in messages)] if messages else []
    return SummaryReport(grids, lines)


def row_labels(index: pd.Index) -> list[str]:
    return [": ".join(map(str, label)) if isinstance(label, tuple) else label for label in index]
