"""The compliers' means beside the sample's."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ..tables.grid import Grid
from ..tables.numbers import decimals_for, number
from .grids import number_grid


def complier_grid(title: str, frame: pd.DataFrame, sample_means: Sequence[float], alpha: float) -> Grid:
    """Each term has its own units, and so its own digits. A test that a mean is zero would tell nothing."""
    decimals = [decimals_for([error], [mean]) for error, mean in zip(frame["std_error"], frame["estimate"])]
    columns = {
        "sample": sample_means,
        "compliers": frame["estimate"],
        "std err": frame["std_error"],
        f"[{alpha / 2:g}": frame["conf_low"],
        f"{1 - alpha / 2:g}]": frame["conf_high"],
    }
    return number_grid(title, frame.index, {name: list(map(number, own, decimals)) for name, own in columns.items()})
