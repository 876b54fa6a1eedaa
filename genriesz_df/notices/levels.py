"""Fixed effects and categories whose levels are small."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted
from .base import Caution, Note


@dataclass(frozen=True)
class LevelsKeepShares(Note):
    effect: str

    def __str__(self) -> str:
        return (
            f"The levels of {self.effect} are too small to balance the other terms within them. The weights keep each "
            "level's share of the population, and the outcome model adjusts for the terms, with one effect for each "
            "level in all arms."
        )


@dataclass(frozen=True)
class _AboutLevels:
    """`unit` is 'row', 'unit' or 'cluster'."""

    effect: str
    levels: int
    out_of: int
    unit: str

    @property
    def subject(self) -> str:
        return self.effect

    @property
    def where(self) -> str:
        return (
            f"In {self.levels:,} of {counted(self.out_of, 'level')} of {self.effect}, an arm has a single {self.unit}"
        )


class NoiseAcrossLevels(_AboutLevels, Note):
    def __str__(self) -> str:
        return (
            f"{self.where}, whose residual cannot show its noise. The standard error measures it across those levels, "
            "as for matched pairs."
        )


class SpreadKept(_AboutLevels, Note):
    def __str__(self) -> str:
        return (
            f"{self.where}, so noise cannot be told from the spread of the effect. Despite inference='sample', the "
            "standard error keeps the variance across those levels."
        )


class NoiseLost(_AboutLevels, Caution):
    def __str__(self) -> str:
        return (
            f"{self.where}, whose noise HC0 leaves out, so the standard error is too small. Any other cov_type "
            "measures it across those levels."
        )


@dataclass(frozen=True)
class SlopeInEachLevel(Caution):
    term: str
    levels: int
    fewest: int

    @property
    def subject(self) -> str:
        return self.term

    def __str__(self) -> str:
        return (
            f"Each level of {self.term} gets its own slope in the treatment, and {counted(self.levels, 'level')} have "
            f"fewer than {self.fewest} rows, so the estimate is noisy and its standard error unreliable. For fixed "
            "effects with one slope, put the column after a second '|', as in 'y ~ p | x | state'."
        )


@dataclass(frozen=True)
class HeavyRowsInLargeLevels(Caution):
    cov_type: str
    jackknife: str
    ratio: float

    def __str__(self) -> str:
        return (
            f"The weights are so uneven that the {self.cov_type} standard error is probably too small: "
            f"{self.jackknife} is {self.ratio:.2f} times as large. The levels are large enough for it, so pass "
            f"cov_type='{self.jackknife}'."
        )
