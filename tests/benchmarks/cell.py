"""One cell of the coverage study."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class Cell:
    """`run(population, random)` draws a sample, and gives a `scored` or a `verdict` for each target, by its name.

    The population's repr seeds the draws.
    """

    section: str
    name: str
    population: Any
    run: Callable


class Verdict(NamedTuple):
    """Of a test or a band, which has no estimate."""

    error: float
    standard_error: float
    covered: bool


def scored(result, truth, place=0):
    low, high = result.conf_int().to_numpy()[place]
    return result.params.iloc[place] - truth, result.bse.iloc[place], low <= truth <= high


def verdict(covered):
    return Verdict(np.nan, np.nan, bool(covered))
