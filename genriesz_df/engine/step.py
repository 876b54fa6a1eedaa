"""A fitted stage, which can be asked for its estimates, and can lend its models to further questions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.matrices import Array
from ..core.notices import Notice
from ..inference.effects import Estimates, Names
from ..learners.training import Training
from ..record.fit import Fit
from ..record.record import Record, RowAccount
from .folds import Models
from .linear_responses import LinearResponses
from .stage import Options, Stage


@dataclass(frozen=True)
class Step:
    """`stage` and `options` are those that were fitted, after any restriction of the rows and any fallback.

    `fit`, `notices` and `quantities` are by response, and `shared_notices` concern them all. `models` is by split and
    fold, and is empty where each response has weights of its own. The `invalid` estimators are never reported.
    """

    stage: Stage
    options: Options
    whole: Training | None
    models: tuple[tuple[Models, ...], ...]
    held_fits: tuple[Fit, ...]  # of linear responses, only what they share
    notices: tuple[tuple[Notice, ...], ...]
    quantities: tuple[Estimates, ...] | LinearResponses
    shared_notices: tuple[Notice, ...] = ()
    account: RowAccount = field(default_factory=RowAccount)
    invalid: tuple[str, ...] = ()

    def effects(self, places: Sequence[int], names: Names, contrasts: Array | None = None) -> Estimates:
        """The stage's contrasts, or others, for each of the responses at `places` in turn."""
        contrasts = self.stage.contrasts if contrasts is None else contrasts
        if isinstance(self.quantities, LinearResponses):
            found = self.quantities.contrasts(places, names, contrasts)
        else:
            own_names = [names[start : start + len(contrasts)] for start in range(0, len(names), len(contrasts))]
            found = Estimates.stack([self.quantities[at].linear(own, contrasts) for at, own in zip(places, own_names)])
        return found.without(*self.invalid)

    def fit(self, place: int, **names: Any) -> Fit:
        """That of one response, under any other `names`. Thousands may share a step, so each is made on demand."""
        if isinstance(self.quantities, LinearResponses):
            return self.quantities.own_fit(self.held_fits[0], place, **names)
        return replace(self.held_fits[place], **names) if names else self.held_fits[place]

    def record(self, place: int) -> Record:
        arms = self.stage.functional.target.arms
        return Record(
            effects=self.effects([place], self.stage.names),
            fits=(self.fit(place),),
            means=self._means(place) if arms else None,
            notices=(*self.shared_notices, *self.notices[place]),
            account=self.account,
        )

    def _means(self, place: int) -> Estimates:
        if isinstance(self.quantities, tuple):
            return self.quantities[place].without(*self.invalid)
        arms = self.stage.functional.target.arms
        return self.effects([place], arms, np.eye(len(arms)))

    @property
    def records(self) -> list[Record]:
        return [self.record(place) for place in range(len(self.notices))]

    @property
    def weights_suffice(self) -> bool:
        """Whether the outcome model adds nothing, since the weights balance its terms exactly."""
        options = self.options
        is_spanned = options.outcome is not None and options.riesz.spans(self.stage.sample.model, options.outcome)
        return is_spanned and not options.cross_fit

    def without_models(self) -> Step:
        """For a design that holds many steps, and asks them only for their estimates."""
        unanswered = replace(self.stage.sample, responses=np.zeros((0, 0)), table={})
        return replace(self, stage=replace(self.stage, sample=unanswered), whole=None, models=())

    def followed_by(self, other: Step) -> Step:
        """With the responses of a step that has its own weights on the same rows."""
        assert isinstance(self.quantities, tuple) and isinstance(other.quantities, tuple)
        return replace(
            self,
            models=(),
            held_fits=self.held_fits + other.held_fits,
            notices=self.notices + other.notices,
            quantities=self.quantities + other.quantities,
        )
