"""What the three methods share: a linear start, their own fit, and a last balancing on held-out values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....core.blocks import Span
from ....core.errors import DataError, GRRError
from ....core.matrices import Array
from ....generators import Generator, Loss
from ....notices.base import Notice
from ....notices.learnt_weights import TooFewToLearn
from ....record.fit import ModelReport
from ....samples.rows import Inputs, Rows
from ...base import Representer, RieszLearner, Weights
from ...gauge import Gauge
from ...training import Training
from .linear import linear_features, rebalanced, ridge_start
from .loss import Link, RieszLoss
from .method import Learnt, Method, Task
from .sites import Sites

LEARNT_WEIGHTS = "learnt weights"

# From standardised columns to the weights, and to whether each was held to its range.
SideWeights = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class LearntWeights(RieszLearner):
    """Each arm, or each sign, has a loss and an index of its own."""

    method: Method
    generator: Generator

    def fit(self, training: Training) -> Representer:
        sites = Sites.of(training)
        models: dict[int, SideWeights] = {}
        problems = {}
        notices = []
        for side, (mass, demand) in enumerate(zip(sites.mass, sites.demand)):
            if demand.any() and not mass.any():
                raise DataError(
                    f"m evaluates gamma where sign= is {training.target.side_label(side)}, and no training row has "
                    "that sign. Check sign=, or leave it out."
                )
            mean = demand.sum() / (mass.sum() or 1.0)
            models[side] = partial(_equal_weights, mean)
            if side == training.target.unweighted_arm or not sites.columns.shape[1] or not demand.any():
                continue
            if np.allclose(demand, mean * mass, rtol=1e-12, atol=0):
                continue
            if sites.can_split(side):
                problems[side] = self._problem(training, sites, side)
            else:
                notices.append(TooFewToLearn(training.label(side) if training.target.arms else ""))
        rounds = {}
        tasks = [problem.task for problem in problems.values()]
        for side, learnt in zip(problems, self.method._learn(sites, tasks, training.seed) if tasks else ()):
            models[side] = problems[side].finished(learnt)
            rounds[side] = learnt.rounds
        labels = training.target.arms or ("all",)
        reports = tuple(
            ModelReport(LEARNT_WEIGHTS, label, sites.columns.shape[1], iterations=rounds.get(side, 0))
            for side, label in enumerate(labels)
        )
        return _LearntRepresenter(sites.arguments, tuple(models.values()), reports, tuple(notices))

    def _problem(self, training: Training, sites: Sites, side: int) -> _Problem:
        mass = sites.mass[side]
        conjugate, unit = self._conjugate(training, sites.demand[side].sum() / mass.sum())
        demand = sites.demand[side] / unit
        least, most = conjugate.bounds
        if not least < (mean := demand.sum() / mass.sum()) < most:
            whose = f" of {training.label(side)}" if training.target.arms else ""
            raise GRRError(
                f"The weights{whose} must average {mean * unit:.3g}, and the generator {self.generator._label()} keeps "
                f"them between {least * unit:.3g} and {most * unit:.3g}. Widen its bounds, or use generator='sq'."
            )
        loss = RieszLoss.of(conjugate, mass, demand, sites.columns)
        places, features = linear_features(loss, sites.columns)
        coefficients = ridge_start(loss, features, sites.held_out)
        return _Problem(Task(loss, features @ coefficients), places, features, coefficients, unit)

    def _conjugate(self, training: Training, mean: float) -> tuple[Loss, float]:
        """The generator's conjugate, and the unit in which it sees the weights, both as in linear balancing."""
        target = training.target
        conjugate = self.generator._loss(target.weight_range(training.moments.weight))
        if target.arms or not target.signed:
            return conjugate, 1 / target.data_share(training.weights)
        gauge = Gauge.of(np.array([mean]), conjugate)
        return gauge.loss(conjugate, self.generator), gauge.unit

    @property
    def label(self) -> str:
        return type(self.method).__name__

    @property
    def description(self) -> str:
        return f"{self.method._description}, {self.method!r}, on the {self.generator._label()} loss"


@dataclass(frozen=True)
class _Problem:
    """A side's task, with the linear fit that it starts from."""

    task: Task
    places: Array
    features: Array
    coefficients: Array
    unit: float

    def finished(self, learnt: Learnt) -> SideWeights:
        loss = self.task.loss
        stretch, change = rebalanced(loss.on(learnt.is_judged), self.features, self.task.start, learnt.out_of_fold)
        coefficients = self.coefficients + change
        span = Span(-np.inf, np.inf)
        if np.isfinite(loss.link.conjugate.bounds[0]):  # such weights could explode beyond the training rows
            index = self.features @ coefficients + stretch * learnt.out_of_fold
            span = Span.of(index[loss.pooled > 0])
        return _SideModel(loss.link, self.unit, self.places, coefficients, stretch, learnt.function, span)


@dataclass(frozen=True)
class _SideModel:
    link: Link
    unit: float
    places: Array
    coefficients: Array
    stretch: float
    function: Callable[[Array], Array]
    span: Span

    def __call__(self, columns: Array) -> tuple[Array, Array]:
        index = self.coefficients[0] + columns[:, self.places] @ self.coefficients[1:]
        index += self.stretch * self.function(columns)
        held = np.clip(index, max(self.span.low, self.link.low), min(self.span.high, self.link.high))
        return self.unit * self.link.weight(held), np.abs(held - index) > 1e-9


def _equal_weights(mean: float, columns: Array) -> tuple[Array, Array]:
    return np.full(len(columns), mean), np.zeros(len(columns), dtype=bool)


class _LearntRepresenter(Representer):
    def __init__(
        self,
        arguments: Callable[[Inputs], Array],
        models: tuple[SideWeights, ...],
        reports: tuple[ModelReport, ...],
        notices: tuple[Notice, ...],
    ) -> None:
        self.arguments = arguments
        self.models = models
        self.reports = reports
        self.notices = notices

    def predict(self, rows: Rows) -> Weights:
        omega, own_clipped = self._at(rows.observed)
        omega_at = []
        other_clipped = np.zeros(len(rows), dtype=bool)
        for point in rows.points:
            values, is_clipped = self._at(point.inputs)
            omega_at.append(values)
            other_clipped |= is_clipped & (rows.share * point.coefficient != 0)
        clipped = int(own_clipped.sum()), int(other_clipped.sum())
        return Weights(omega, tuple(omega_at), clipped=clipped, notices=self.notices)

    def _at(self, inputs: Inputs) -> tuple[Array, Array]:
        columns = self.arguments(inputs)
        omega = np.zeros(len(columns))
        is_clipped = np.zeros(len(columns), dtype=bool)
        for side, model in enumerate(self.models):
            own = np.broadcast_to(inputs.side == side, len(columns))
            if own.any():
                omega[own], is_clipped[own] = model(columns[own])
        return omega, is_clipped
