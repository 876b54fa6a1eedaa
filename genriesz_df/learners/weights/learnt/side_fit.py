"""One side's index as it is built up: a linear part, and what each stage has learnt."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....core.blocks import Span
from ....core.matrices import Array
from .linear import rebalanced, ridge_start
from .link import Link
from .loss import RieszLoss
from .method import Learnt, Task
from .sites import Sites
from .terms import Terms


@dataclass(frozen=True)
class _Part:
    """`stretch` times a function of the columns at `places`."""

    function: Callable[[Array], Array]
    places: Array
    stretch: float


@dataclass(frozen=True)
class SideModel:
    """The weights, in multiples of `unit`."""

    link: Link
    unit: float
    terms: Terms
    coefficients: Array
    parts: tuple[_Part, ...] = ()
    span: Span = Span(-np.inf, np.inf)  # noqa: RUF009

    def __call__(self, columns: Array) -> tuple[Array, Array]:
        """Each row's weight, and whether it was held to its range."""
        index = self.terms(columns) @ self.coefficients
        for part in self.parts:
            index += part.stretch * part.function(columns[:, part.places])
        held = np.clip(index, max(self.span.low, self.link.low), min(self.span.high, self.link.high))
        return self.unit * self.link.weight(held), np.abs(held - index) > 1e-9


@dataclass(frozen=True)
class SideFit:
    """The `task` starts from the index so far, whose learnt parts are out of fold."""

    task: Task
    features: Array
    so_far: SideModel
    rounds: int = 0

    @classmethod
    def started(cls, loss: RieszLoss, terms: Terms, sites: Sites, unit: float) -> SideFit:
        features = terms(sites.columns)
        coefficients = ridge_start(loss, features, sites.held_out)
        return cls(Task(loss, features @ coefficients), features, SideModel(loss.link, unit, terms, coefficients))

    def with_learnt(self, learnt: Learnt, places: Array) -> SideFit:
        loss = self.task.loss
        stretch, change = rebalanced(loss.on(learnt.is_judged), self.features, self.task.start, learnt.out_of_fold)
        so_far = replace(
            self.so_far,
            coefficients=self.so_far.coefficients + change,
            parts=(*self.so_far.parts, _Part(learnt.function, places, stretch)),
        )
        index = self.task.start + self.features @ change + stretch * learnt.out_of_fold
        return SideFit(Task(loss, index), self.features, so_far, self.rounds + learnt.rounds)

    def without_products(self, sites: Sites) -> SideFit:
        """Another start for the same side."""
        return self.started(self.task.loss, self.so_far.terms.without_products(), sites, self.so_far.unit)

    def mixed(self, plain: SideFit) -> SideFit:
        """With the fit `without_products`, in the proportion that has the least held-out squared error."""
        loss = self.task.loss
        shares = np.linspace(0, 1, 11)
        gap = self.task.start - plain.task.start
        share = shares[np.argmin([round(loss.squared(plain.task.start + one * gap), 6) for one in shares])]
        coefficients = share * self.so_far.coefficients
        coefficients[: len(plain.so_far.coefficients)] += (1 - share) * plain.so_far.coefficients
        parts = tuple(
            replace(part, stretch=own * part.stretch)
            for fit, own in ((self, share), (plain, 1 - share))
            for part in fit.so_far.parts
            if own
        )
        so_far = replace(self.so_far, coefficients=coefficients, parts=parts)
        return SideFit(
            Task(loss, plain.task.start + share * gap), self.features, so_far, max(self.rounds, plain.rounds)
        )

    def model(self) -> SideModel:
        """Weights with a floor could explode beyond the training rows, and are held within their range there."""
        loss = self.task.loss
        if np.isinf(loss.link.conjugate.bounds[0]):
            return self.so_far
        span = Span.of(self.task.start[loss.pooled > 0])
        # The largest weights lie where the side has no rows to check them, so only half of that reach is kept.
        high = (span.high + self.task.start[loss.mass > 0].max()) / 2
        return replace(self.so_far, span=Span(span.low, high))
