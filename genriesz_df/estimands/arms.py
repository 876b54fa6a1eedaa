"""ATE, ATT and ATC: contrasts of the arms' means in a population."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.errors import DataError, choose, listed
from ..engine.stage import Stage
from ..functionals import ArmMeans, Target
from ..record.description import Description
from ..record.record import Record
from ..samples.arms import read_arms
from .call import Call
from .finishing import finish
from .groups import by_groups
from .missing_outcomes import offer_reweighting, read_with_gaps, reweighted
from .populations import Population, check_target, in_target

TREATED_LESS_CONTROL = np.array([[-1.0, 1.0]])


def effect_of_arms(
    call: Call,
    estimand: str,
    control: Any = None,
    treated: Any = None,
    target: Any = None,
    target_weights: Any = None,
    target_known: bool | None = None,
) -> list[Record]:
    estimand = choose("estimand", estimand, ("ate", "att", "atc"))
    population = Population(target, target_weights, target_known)
    check_target(call, population)
    selection = call.select(discrete=True)
    # With a target, the rows that lack an outcome are no part of the population.
    reweights = call.options["missing"] == "reweight" and target is None
    sample, dropped = read_with_gaps(call, selection) if reweights else call.cross_section(selection, discrete=True)
    arms = read_arms(sample.model.treatment, sample.treatment, control, treated)
    if estimand == "att" and arms.treated is None:
        raise DataError(
            f"With several arms, the ATT needs the arm that it is for. Pass treated=, one of {listed(arms.levels[1:])}."
        )
    compared = list(range(1, len(arms.levels))) if arms.treated is None or estimand == "att" else [arms.treated]
    identity = np.eye(len(arms.levels))
    populations = {"atc": 0, "att": arms.treated}
    spelling = "grr.{}" if call.outcomes else "estimand='{}'"
    stage = Stage(
        sample=sample.with_arms(arms.codes),
        functional=ArmMeans(Target(arms.labels, populations.get(estimand))),
        names=tuple(map(arms.effect_name, compared)),
        contrasts=identity[compared] - identity[0],
        other_populations={arm: spelling.format(name) for name, arm in populations.items() if arm is not None},
    )
    description = Description(estimand.upper(), arms=arms.labels)
    if target is not None:
        return in_target(call, selection, stage, description, dropped, population)
    offer_reweighting(call, sample.model, dropped)
    records = reweighted(call, stage) if reweights else by_groups(call, stage)
    return finish(call, records, description, sample.model, dropped)
