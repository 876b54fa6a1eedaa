"""Effects as contrasts of arms' means, LATE as a ratio of two, and any single functional."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.errors import DataError, GRRError
from ..core.matrices import Array
from ..engine.driver import Cell
from ..functionals import ArmMeans, Estimand, Target
from ..inference.effects import Effects, Estimates
from ..samples.arms import Arms
from ..samples.sample import Sample
from ..engine.ways_out import Context, fit_reviewed, restrict
from ..studies.study import Piece, Study


def arm_labels(arms: Arms) -> tuple[str, ...]:
    return tuple(f"{arms.column}={level}" for level in arms.levels)


def against_control(arms: Arms, compared: Sequence[int]) -> tuple[tuple[str, ...], Array]:
    identity = np.eye(len(arms.levels))
    return tuple(arms.effect_name(arm) for arm in compared), identity[list(compared)] - identity[0]


def contrast_study(sample: Sample, target: Target, names: tuple[str, ...], contrasts: Array, context: Context) -> Study:
    sample = restrict(sample, target, context.options, context.log)
    return _contrasted(fit_reviewed(sample, ArmMeans(target), context), target, names, contrasts)


def _contrasted(cell: Cell, target: Target, names: tuple[str, ...], contrasts: Array) -> Study:
    means = Estimates.of(cell, target.arms)
    return Study(means.map(lambda one: one.linear(names, contrasts)), (Piece(cell, names, contrasts),), means)


def functional_study(sample: Sample, estimand: Estimand, context: Context) -> Study:
    cell, names = fit_reviewed(sample, estimand, context), (sample.model.treatment.label,)
    return Study(Estimates.of(cell, names), (Piece(cell, names, np.ones((1, 1))),))


def refuse_matching(context: Context, fits: str, way_out: str) -> None:
    """Abadie and Imbens' variance is of one fit, and gives no covariance between fits that reuse the same matches."""
    if context.options.settings.riesz_method == "nn_matching":
        raise GRRError(
            f"riesz_method='nn_matching' gives no covariance between {fits}, so the standard errors would be wrong. "
            f"Use riesz_method='bregman' or 'logit', or {way_out}."
        )


def late_study(sample: Sample, instrument: Arms, name: str, context: Context) -> Study:
    """`sample` has the instrument as its arms, and whether each row took the treatment as its `treatment`."""
    refuse_matching(context, "a LATE's two stages", "estimate each stage with grr.ate")
    target, contrast, options = Target(arm_labels(instrument)), np.array([[-1.0, 1.0]]), context.options
    sample = restrict(sample, target, options, context.log)
    reduced = _contrasted(fit_reviewed(sample, ArmMeans(target), context), target, (name,), contrast)
    if options.settings.outcome_model == "poisson":  # that was chosen for the outcome, and take-up is binary
        options = replace(options, settings=replace(options.settings, outcome_model="linear"))
    take_up = replace(sample, outcome=sample.treatment, model=replace(sample.model, outcome=None))
    first = _contrasted(
        fit_reviewed(take_up, ArmMeans(target), replace(context, options=options)), target, (name,), contrast
    )
    stages = Estimates.stack([reduced.effects, first.effects])

    def ratio(both: Effects) -> Effects:
        numerator, denominator = both.values
        if abs(denominator) < 1e-10:
            raise DataError(
                f"The instrument {instrument.column} does not move the treatment at all, so there are no compliers. "
                "Check both columns, and the selection of rows."
            )
        value = numerator / denominator
        return both.transform([name], np.array([value]), np.array([[1, -value]]) / denominator)

    return replace(reduced, effects=stages.map(ratio), stages=stages)
