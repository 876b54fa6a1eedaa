"""One cell of the coverage study."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class Cell:
    """`run(population, random)` draws a sample, and gives a `scored` or a `verdict` for each target, by its name.

    The population's repr seeds the draws. A topic of slow fits gives its cells fewer `replications`.
    """

    section: str
    name: str
    population: Any
    run: Callable
    replications: int = 1000


class Verdict(NamedTuple):
    """Of a test or a band, which has no estimate."""

    error: float
    standard_error: float
    covered: bool


class Watched(NamedTuple):
    """An estimate, and whether its fit warned."""

    error: float
    standard_error: float
    covered: bool
    warned: bool


def scored(result, truth, place=0):
    low, high = result.conf_int().to_numpy()[place]
    return result.params.iloc[place] - truth, result.bse.iloc[place], low <= truth <= high


def watched(result, truth, place=0):
    """As `scored`. The figures also say how often the fit warns, and the coverage when it does not."""
    return Watched(*scored(result, truth, place), warned=bool(result.diagnostics.warnings))


def verdict(covered):
    return Verdict(np.nan, np.nan, bool(covered))
