"""A mean in a target population: all the data's rows are one arm."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.errors import FormulaError, GRRError
from ..engine.stage import Stage
from ..formula.parts import Formula, parse_formula
from ..formula.syntax import display, mask_names, split
from ..functionals import ArmMeans, Target
from ..record.description import Description
from ..record.record import Record
from .call import Call
from .populations import Population, check_target, in_target

ONE_ARM = "_is_sampled_"  # stands where a formula has its treatment
SAMPLE = "sample"


def parse_calibration_formula(formula: str, columns: Container[str]) -> Formula:
    """'outcome ~ terms', or '~ terms' and 'terms' for the weights alone."""
    *left, terms = split(mask_names(formula, columns), "~")
    if len(left) > 1 or not terms or len(split(terms, "|")) > 1:
        raise FormulaError(
            "grr.calibrate has no treatment. Write 'outcome ~ terms', as in 'y ~ age + C(region)', or '~ terms' for "
            "the weights alone. For an effect in another population, use grr.ate(..., target=)."
        )
    if not any(left):
        return Formula((), ONE_ARM, terms)
    return replace(parse_formula(f"{display(left[0])} ~ {ONE_ARM}", columns), terms=terms)


def calibrated_mean(call: Call, target: Any, target_weights: Any, target_known: bool | None = None) -> list[Record]:
    if target is None:
        raise GRRError("grr.calibrate needs target=: a frame of the population's covariates, or a dict of their means.")
    population = Population(target, target_weights, target_known)
    check_target(call, population)
    call = replace(call, scope=ChainMap({ONE_ARM: np.ones(len(call.data))}, call.scope))  # type: ignore[arg-type]
    selection = call.select(discrete=True)
    sample, dropped = call.cross_section(selection, discrete=True)
    stage = Stage(sample, ArmMeans(Target((SAMPLE,))), names=("mean",))
    description = Description("Mean", arms=(SAMPLE,))
    records = in_target(call, selection, stage, description, replace(dropped, by_arm={}), population)
    return [replace(one, means=None, description=replace(one.description, treatment="")) for one in records]
