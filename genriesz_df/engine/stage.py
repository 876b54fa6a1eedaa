"""What an estimand asks of the engine."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..core.matrices import Array
from ..functionals import Functional
from ..learners.base import OutcomeLearner
from ..samples.sample import Sample


@dataclass(frozen=True)
class Response:
    """A column of the sample's `responses`. `learner` stands in for the call's own outcome model.

    One that is not an outcome, such as take-up, may be constant in an arm by design, and is not checked.
    One without `has_model` gets the weights alone.
    """

    label: str
    is_outcome: bool = True
    learner: OutcomeLearner | None = None
    has_model: bool = True

    def model(self, default: OutcomeLearner | None) -> OutcomeLearner | None:
        return (self.learner or default) if self.has_model else None


@dataclass(frozen=True)
class Stage:
    """One functional of the regressions of some responses on one sample. The weights are fitted once for them all.

    The effects in `names` are `contrasts` of the functional's quantities. `other_populations` names, by arm, the calls
    that target it instead, for an error to offer. overlap='drop' keeps all or none of a stage that `is_kept_whole`.
    `needs_balance` names an estimand for which a linear regression cannot stand in for the weights. Where the arms are
    groups by period, `treated_arms` are the treated group's, and `trim` cuts the propensity of being in that group.
    """

    sample: Sample
    functional: Functional
    names: tuple[str, ...]
    contrasts: Array = field(default_factory=lambda: np.ones((1, 1)))
    own_responses: tuple[Response, ...] | None = None
    other_populations: dict[int, str] = field(default_factory=dict)
    is_kept_whole: bool = False
    needs_balance: str = ""
    treated_arms: tuple[int, ...] = ()

    @property
    def responses(self) -> tuple[Response, ...]:
        """By default, the formula's outcomes. Weights without an outcome get a response of zeros."""
        outcomes = tuple(Response(outcome.label) for outcome in self.sample.model.outcomes)
        return self.own_responses or outcomes or (Response("", is_outcome=False),)

    def with_response(self, place: int) -> Stage:
        return replace(self, sample=self.sample.with_response(place), own_responses=(self.responses[place],))
