"""The reweighted Oaxaca–Blinder decomposition: a gap in means, less the ATT, is what the covariates explain."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ... import messages
from ...core.errors import FormulaError
from ...core.notices import Log
from ...engine.estimate import fit
from ...engine.options import Options
from ...engine.stage import Stage
from ...functionals import ArmMeans, Target
from ...inference.effects import Effects
from ...record.description import Description
from ...record.record import Record
from ..arms import TREATED_LESS_CONTROL
from ..call import Call
from ..finishing import finish
from ..groups import by_groups
from .composition import gap_by_term
from .two_arms import check_covariates_alone

REMAINDER = "specification_error"
ROUNDING = 1e-8  # of the parts' sizes


def decomposition(call: Call, control: Any = None, treated: Any = None) -> list[Record]:
    selection = call.select(discrete=True)
    check_covariates_alone(selection.model, "grr.decompose")
    if not (selection.model.terms or selection.model.fixed_effects):
        raise FormulaError("grr.decompose needs terms that may explain the gap, as in 'wage ~ female | educ + exper'.")
    sample, dropped = call.cross_section(selection, discrete=True)
    sample, arms, left_out = call.two_arms(sample, control, treated)
    stage = Stage(
        sample=sample,
        functional=ArmMeans(Target(arms.labels, population=1)),
        names=("unexplained",),
        contrasts=TREATED_LESS_CONTROL,
    )
    description = Description("Decomposition", arms=arms.labels)
    return finish(call, by_groups(call, stage, _decomposed), description, sample.model, dropped, left_out=left_out)


def _decomposed(stage: Stage, options: Options) -> list[Record]:
    step = fit(stage, options)
    given = len(stage.sample)
    stage = replace(stage, sample=replace(step.stage.sample, model=stage.sample.model))
    control, treated = stage.functional.target.arms
    decomposed = []
    for place, record in enumerate(step.records):
        log = Log(list(record.notices))
        if len(stage.sample) < given:
            log.tell(messages.gap_narrowed(given - len(stage.sample), given))
        linear = gap_by_term(stage.with_response(place), options, log)
        # Least squares leaves no remainder, so a fit that reports RA would show an empty row.
        reported = [options.estimator] if options.estimator == "RA" else record.effects.by_estimator
        splits = [split for name in reported for split in record.effects.by_estimator[name]]
        has_remainder = any(_has_remainder(linear, split) for split in splits)
        log.tell(messages.parts_of_gap(control, treated, has_remainder))
        effects = record.effects.map(partial(_parts, linear, has_remainder))
        decomposed.append(replace(record, effects=effects, notices=tuple(log.notices)))
    return decomposed


def _has_remainder(linear: Effects, unexplained: Effects) -> bool:
    """Least squares leaves none, and a ratio of two rounding errors would pass for a t statistic."""
    parts = np.concatenate([-linear.values[:1], linear.values[1:], unexplained.values])
    return bool(abs(parts.sum()) > ROUNDING * np.abs(parts).sum())


def _parts(linear: Effects, shows_remainder: bool, unexplained: Effects) -> Effects:
    """`linear` holds the gap, and then each term's part."""
    both = Effects.stack([unexplained, linear])
    att, gap, *terms = np.eye(len(both.names))
    rows = {"gap": gap, "explained": gap - att, "unexplained": att}
    rows |= {f"explained[{name}]": row for name, row in zip(linear.names[1:], terms)}
    if shows_remainder:
        rows[REMAINDER] = (gap - att - sum(terms)) * _has_remainder(linear, unexplained)
    return both.linear(list(rows), np.array(list(rows.values())))
