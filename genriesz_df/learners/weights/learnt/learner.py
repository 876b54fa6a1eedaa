"""What the three methods share: a linear start, their own fit, and a last balancing on held-out values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .... import messages
from ....core.errors import DataError, GRRError
from ....core.matrices import Array
from ....core.notices import Notice
from ....generators import Generator, Loss
from ....record.fit import ModelReport
from ....samples.rows import Inputs, Rows
from ...base import Representer, RieszLearner, Weights
from ...gauge import Gauge
from ...training import Training
from .loss import RieszLoss
from .method import Method
from .side_fit import SideFit
from .sites import Sites
from .terms import Terms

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
        fits = {}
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
                fits[side] = self._started(training, sites, side)
            else:
                notices.append(messages.too_few_to_learn(training.label(side) if training.target.arms else ""))
        # A product carries a smooth interaction into the tails, but may overshoot. Both starts are tried.
        plain = {side: fit.without_products(sites) for side, fit in fits.items() if len(fit.so_far.terms.pairs)}
        fits = self._learnt(sites, fits, training.seed)
        fits |= {side: fits[side].mixed(fit) for side, fit in self._learnt(sites, plain, training.seed).items()}
        models |= {side: fit.model() for side, fit in fits.items()}
        rounds = {side: fit.rounds for side, fit in fits.items()}
        labels = training.target.arms or ("all",)
        reports = tuple(
            ModelReport(LEARNT_WEIGHTS, label, sites.columns.shape[1], iterations=rounds.get(side, 0))
            for side, label in enumerate(labels)
        )
        return _LearntRepresenter(sites.arguments, tuple(models.values()), reports, tuple(notices))

    def _learnt(self, sites: Sites, fits: dict[int, SideFit], seed: int) -> dict[int, SideFit]:
        for places in self.method._stages(sites) if fits else ():
            tasks = [fit.task for fit in fits.values()]
            found = self.method._learn(replace(sites, columns=sites.columns[:, places]), tasks, seed)
            fits = {side: fit.with_learnt(learnt, places) for (side, fit), learnt in zip(fits.items(), found)}
        return fits

    def _started(self, training: Training, sites: Sites, side: int) -> SideFit:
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
        return SideFit.started(loss, Terms.of(loss, sites), sites, unit)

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
