"""What the fixed effects leave of the treatment and of the outcomes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..core.errors import DataError
from ..core.matrices import Array
from ..frames.columns import is_numeric
from ..samples.adjustment import SWEEPS
from ..samples.levels import Levels
from ..samples.sample import Sample
from .stage import Stage

ABSORBED = 1e-7  # standard deviations
FLOAT32 = 4 * float(np.finfo(np.float32).eps)  # of a value: the rounding of a few operations


def check_outcomes_vary(stage: Stage) -> None:
    """An absorbed outcome has an effect and a standard error that are both rounding error, and so any p-value."""
    sample = stage.sample
    for place, levels in enumerate(sample.levels):
        for number, (response, values) in enumerate(zip(stage.responses, sample.responses.T)):
            if response.is_outcome and _absorbs(sample, place, partial(_response, number)) and np.ptp(values) > 0:
                raise DataError(
                    f"The outcome {response.label} does not vary within the levels of {levels.label}, so that fixed "
                    "effect absorbs it. Use coarser fixed effects, or none."
                )


def check_treatment_varies(stage: Stage) -> None:
    """For a treatment that is a number, or for the two arms of a treatment or an instrument."""
    sample = stage.sample
    target = stage.functional.target
    if not sample.levels or len(target.arms) > 2:
        return
    if not target.arms and np.asarray(sample.treatment).dtype.kind not in "biuf":
        return
    if not (absorbing := _absorbing(sample, partial(_treatment, bool(target.arms)))):
        return
    labels = " + ".join(levels.label for levels in absorbing)
    cause = "instrument" if target.is_instrument else f"treatment {sample.model.treatment.label}"
    raise DataError(
        f"The {cause} does not vary once the fixed effects of {labels} are taken out, so its effect cannot be told "
        "from theirs. Use fewer or coarser fixed effects."
    ) from None


def is_rounded(sample: Sample) -> bool:
    """Whether a treatment beside fixed effects holds fractions with the few digits of float32."""
    values = sample.treatment
    if not (sample.levels and is_numeric(values)):
        return False
    with np.errstate(over="ignore"):
        return bool((values[:64].astype(np.float32) == values[:64]).all() and (values % 1 != 0).any())


def _response(number: int, part: Sample) -> Array:
    return part.responses[:, number]


def _treatment(has_arms: bool, part: Sample) -> Array:
    return np.asarray(part.sides if has_arms else part.treatment).astype(float)


@dataclass(frozen=True)
class _LevelValues:
    """Each level's one value, and NaN where it has no rows. None once a level is seen to have two."""

    values: Array | None

    @classmethod
    def of(cls, levels: Levels, values: Array) -> _LevelValues:
        by_level = np.full(levels.count, np.nan)
        by_level[levels.codes] = values
        return cls(by_level if (by_level[levels.codes] == values).all() else None)

    def __add__(self, other: _LevelValues) -> _LevelValues:
        if self.values is None or other.values is None or (np.abs(self.values - other.values) > 0).any():
            return _LevelValues(None)
        return _LevelValues(np.fmax(self.values, other.values))


def _absorbs(sample: Sample, place: int, values_of: Callable[[Sample], Array]) -> bool:
    def by_level(part: Sample) -> _LevelValues:
        return _LevelValues.of(part.levels[place], values_of(part))

    # The rows at hand, which on Dask are a pilot's, mostly settle it.
    return by_level(sample).values is not None and sample.sum(by_level).values is not None


def _absorbing(sample: Sample, values_of: Callable[[Sample], Array]) -> tuple[Levels, ...]:
    """One factor if that is enough, and else all, as age is absorbed by person and year."""
    for place, levels in enumerate(sample.levels):
        if _absorbs(sample, place, values_of):
            return (levels,)
    return (
        sample.levels
        if (len(sample.levels) > 1 or is_rounded(sample)) and _is_sum_of_effects(sample, values_of)
        else ()
    )


def _is_sum_of_effects(sample: Sample, values_of: Callable[[Sample], Array]) -> bool:
    """By sweeps over the factors. They only ever slow down, so they stop once they cannot get there in time."""
    origin = values_of(sample)[0]
    effects = [np.zeros(levels.count) for levels in sample.levels]

    def sums(known: tuple[Array, ...], place: int, part: Sample) -> tuple[Array, Array, float]:
        left = values_of(part) - origin - sum(own[levels.codes] for own, levels in zip(known, part.levels))
        levels = part.levels[place]
        totals, masses = (np.bincount(levels.codes, own, levels.count) for own in (part.weight * left, part.weight))
        return totals, masses, float(part.weight @ left**2)

    goal = before = np.inf
    for sweep in range(SWEEPS):
        for place in range(len(effects)):
            totals, masses, squares = sample.sum(partial(sums, tuple(effects), place))
            effects[place] = effects[place] + totals / masses
            if not (sweep or place):
                spread = squares - totals.sum() ** 2 / masses.sum()
                size = spread + masses.sum() * (origin + totals.sum() / masses.sum()) ** 2
                goal = max(ABSORBED**2 * spread, FLOAT32**2 * size * is_rounded(sample))
        if squares <= goal or squares * min(1, squares / before) ** (SWEEPS - 1 - sweep) > goal:
            break
        before = squares
    return bool(squares <= goal)
