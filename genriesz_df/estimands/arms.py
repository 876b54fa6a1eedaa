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

TREATED_LESS_CONTROL = np.array([[-1.0, 1.0]])


def effect_of_arms(call: Call, estimand: str, control: Any = None, treated: Any = None) -> list[Record]:
    estimand = choose("estimand", estimand, ("ate", "att", "atc"))
    sample, dropped = call.cross_section(call.select(discrete=True), discrete=True)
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
    return finish(call, by_groups(call, stage), description, sample.model, dropped)
