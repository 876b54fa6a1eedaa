"""What the fixed effects leave of the treatment and of the outcomes."""

from __future__ import annotations

import numpy as np

from ..core.errors import DataError
from ..core.matrices import Array
from ..samples.adjustment import demeaned, standardised
from ..samples.levels import Levels
from ..samples.sample import Sample
from .stage import Stage

ABSORBED = 1e-7  # standard deviations


def check_outcomes_vary(stage: Stage) -> None:
    """An absorbed outcome has an effect and a standard error that are both rounding error, and so any p-value."""
    sample = stage.sample
    for levels in sample.levels:
        for response, values in zip(stage.responses, sample.responses.T):
            if response.is_outcome and levels.absorbs(values) and values.min() < values.max():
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
    values = np.asarray(sample.sides if target.arms else sample.treatment)
    if values.dtype.kind not in "biuf" or not (absorbing := _absorbing(sample, values.astype(float))):
        return
    labels = " + ".join(levels.label for levels in absorbing)
    cause = "instrument" if target.is_instrument else f"treatment {sample.model.treatment.label}"
    raise DataError(
        f"The {cause} does not vary once the fixed effects of {labels} are taken out, so its effect cannot be told "
        "from theirs. Use fewer or coarser fixed effects."
    ) from None


def _absorbing(sample: Sample, values: Array) -> tuple[Levels, ...]:
    """One factor if that is enough, and else all, as age is absorbed by person and year."""
    for levels in sample.levels:
        if levels.absorbs(values):
            return (levels,)
    codes = [levels.codes for levels in sample.levels]
    left = demeaned(standardised(values[:, None], sample.weight), sample.weight, codes)
    return sample.levels if np.abs(left).max() < ABSORBED else ()
