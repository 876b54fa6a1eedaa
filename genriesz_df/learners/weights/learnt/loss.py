"""One side's Bregman–Riesz loss, the places at which it is evaluated, and what a learner of it has to do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from ....bases.base import Scaler
from ....core.errors import check_memory
from ....core.matrices import Array, dense
from ....core.threads import pulse
from ....data.samples.rows import Inputs, Rows, draw_folds
from ....generators import Loss
from ...training import INNER_FOLDS, Training

# The places at which the Riesz loss evaluates the weights: the training rows, and the points that m moves them to.


ONE_SPLIT_ROWS = 20_000  # from here on, one held-out fold in five tells when to stop


@dataclass(frozen=True)
class Sites:
    """The loss of a side's index v is Σ mass · g*(v) − target_mass · v. Both have a row for each side.

    The training rows are shuffled, and the sites of one row stand together: `row` numbers them. Sites of one `unit`,
    a cluster or else a row, are always on the same side of a split. `held_out` has a row for each inner fit.
    `responses` are those of each site's row, and `arguments` gives the standardised `columns` of any inputs.
    `is_moved` marks the columns in which some row's sites differ.
    """

    columns: Array
    mass: Array
    target_mass: Array
    responses: Array
    row: Array
    unit: Array
    held_out: Array
    is_moved: Array
    arguments: Callable[[Inputs], Array]

    @classmethod
    def of(cls, training: Training) -> Sites:
        blocks = training.blocks.collect()
        width = len(training.columns.terms.names)
        copies = 1 if training.target.arms else 1 + training.points
        check_memory(4 * copies * training.count(None) * width, width, "that the learner gets as one array", False)
        position, side, weight, responses = (
            np.concatenate([getattr(rows, name) for rows in blocks])
            for name in ("position", "side", "weight", "responses")
        )
        starts = np.cumsum([0, *map(len, blocks)])
        parts = [part for rows, start in zip(blocks, starts) for part in _block_sites(training, rows, start)]
        owner, columns, mass, target_mass = map(np.concatenate, zip(*parts))

        # Draws follow the data's order, so that block size never matters.
        in_order = np.argsort(position)
        shuffled, unit, fold = np.empty((3, len(position)), dtype=np.intp)
        shuffled[in_order] = np.random.default_rng((training.seed, 5)).permutation(len(position))
        cluster = None if blocks[0].cluster is None else np.concatenate([rows.cluster for rows in blocks])[in_order]
        unit[in_order] = np.arange(len(position)) if cluster is None else _by_first_appearance(cluster)
        is_large = len(position) >= ONE_SPLIT_ROWS and unit.max() >= 100
        fold[in_order] = draw_folds(side[in_order], cluster, 5 if is_large else INNER_FOLDS, (training.seed, 6))
        order = np.argsort(shuffled[owner], kind="stable")
        owner = owner[order]
        columns = columns[order]
        pulse()

        varying = np.flatnonzero(np.ptp(columns, axis=0) > 0)
        is_moved = (columns[1:] != columns[:-1])[owner[1:] == owner[:-1]].any(axis=0)
        scaler = Scaler.fit(columns[:, varying], weight[owner])
        pulse()
        to_rows = weight.sum() / (weight @ weight)  # so that the weights add up to the effective number of rows
        return cls(
            columns=scaler(columns[:, varying]),
            mass=np.ascontiguousarray(mass[order].T) * to_rows,
            target_mass=np.ascontiguousarray(target_mass[order].T) * to_rows,
            responses=responses[owner],
            row=shuffled[owner],
            unit=unit[owner],
            held_out=fold[owner] == np.arange(1 if is_large else INNER_FOLDS)[:, None],
            is_moved=is_moved[varying],
            arguments=partial(_standardised, scaler, varying),
        )

    @property
    def is_judged(self) -> Array:
        """Whether some inner fit holds the site out."""
        return np.asarray(self.held_out.any(axis=0))

    def can_split(self, side: int) -> bool:
        """Whether every inner fit has rows to weight and rows to match, both to learn from and to be judged on."""
        parts = np.vstack([self.held_out, ~self.held_out])
        return all((parts & (values[side] != 0)).any(axis=1).all() for values in (self.mass, self.target_mass))

    def out_of_fold(self, indexes: Array) -> Array:
        """From a row for each inner fit, the value of the one that did not see the site; zero if all did."""
        return (indexes * self.held_out).sum(axis=0)


def _block_sites(training: Training, rows: Rows, start: int) -> list[tuple[Array, Array, Array, Array]]:
    """Row numbers, columns, mass and target_mass. A point that leaves a row as it is shares the row's own site."""
    pulse()
    target = training.target
    sides = np.arange(target.weighted_sides)
    numbers = start + np.arange(len(rows))
    observed = _arguments(rows.observed)
    mass = rows.weight[:, None] * (rows.side[:, None] == sides)
    own_target_mass = np.zeros_like(mass)
    parts = [(numbers, observed, mass, own_target_mass)]
    for point in rows.points:
        side = np.broadcast_to(point.inputs.side, len(rows))
        loading = rows.weight * rows.target_weight * point.coefficient * target.sign(side)
        target_mass = loading[:, None] * (side[:, None] == sides)
        columns = _arguments(point.inputs)
        is_moved = (columns != observed).any(axis=1)
        own_target_mass[~is_moved] += target_mass[~is_moved]
        new = is_moved & (loading != 0)
        parts.append((numbers[new], columns[new], np.zeros_like(target_mass[new]), target_mass[new]))
    return parts


def _arguments(inputs: Inputs) -> Array:
    """The treatment, unless the sides stand for it, and then the formula's columns."""
    matrices = [inputs.terms] if inputs.treatment is None else [inputs.treatment, inputs.terms]
    return np.hstack([dense(matrix)[:, 1:] for matrix in matrices])


def _standardised(scaler: Scaler, varying: Array, inputs: Inputs) -> Array:
    return scaler(_arguments(inputs)[:, varying])


def _by_first_appearance(cluster: Array) -> Array:
    _, first, codes = np.unique(cluster, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes]


# From a learner's index to a generator's weights, on a scale that is the same for every generator and unit.


LEAST_EXCESS = 1e-4  # of a weight over its floor, as a share of the mean excess
WITHIN_BOUNDS = 0.999


@dataclass(frozen=True)
class Linked:
    """At some indexes: the `dual` v and its `rate` of change; g*(v), never negative; and the weight's `excess`.

    `overshoot` is how far each index lay beyond its range.
    """

    dual: Array
    rate: Array | float
    value: Array
    excess: Array
    curvature: Array
    overshoot: Array


@dataclass(frozen=True)
class WeightLink:
    """An index of zero gives the mean weight, and the slope there is `size`. The weight is g*′(centre + step · v).

    The dual v is the index itself, unless the weight becomes infinite at a `pole`, which v then only approaches. The
    index is held between `low` and `high`: within the generator's domain, and where no row outweighs all the rest.
    """

    conjugate: Loss
    size: float
    centre: float
    step: float
    pole: float = np.inf
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, conjugate: Loss, mean: float, size: float, largest: float) -> WeightLink:
        least, most = conjugate.bounds
        centre = conjugate.index_of(mean)
        link = cls(conjugate, size, centre, size / conjugate.derivatives(np.array([centre]))[2][0])
        if np.isinf(most):
            far, farther = (link.index_of(mean + times * size) for times in (1e4, 1e6))
            link = replace(link, pole=farther) if farther < 1.01 * far else link
        lowest = max(-largest, mean + WITHIN_BOUNDS * (least - mean)) if least < 0 else least + LEAST_EXCESS * size
        highest = mean + min(largest, WITHIN_BOUNDS * (most - mean), 1e5 * size if link.pole < np.inf else np.inf)
        return replace(link, low=link.index_of(lowest), high=link.index_of(highest))

    def index_of(self, weight: float) -> float:
        dual = (self.conjugate.index_of(weight) - self.centre) / self.step
        return dual if np.isinf(self.pole) else float(-self.pole * np.log1p(-dual / self.pole))

    def weight(self, index: Array) -> Array:
        return self.conjugate.slope(self.centre + self.step * self._dual(np.clip(index, self.low, self.high)))

    def at(self, index: Array) -> Linked:
        held = np.clip(index, self.low, self.high)
        dual = self._dual(held)
        rate = 1.0 if np.isinf(self.pole) else 1 - dual / self.pole
        value, excess, curvature = self._derivatives(dual)
        return Linked(dual, rate, value - self._least, excess, curvature * rate**2, index - held)

    def _dual(self, index: Array) -> Array:
        return index if np.isinf(self.pole) else -self.pole * np.expm1(-index / self.pole)

    def _derivatives(self, dual: Array) -> tuple[Array, Array, Array]:
        """Of g* without its floor, in units of `size`."""
        floor = max(self.conjugate.bounds[0], 0.0)
        found = self.conjugate.derivatives(self.centre + self.step * dual.ravel())
        value, slope, curvature = (part.reshape(dual.shape) / self.size for part in found)
        return value / self.step - floor / self.size * dual, slope - floor / self.size, curvature * self.step

    @cached_property
    def _least(self) -> float:
        lowest = self.index_of(0.0) if self.conjugate.bounds[0] < 0 else self.low
        return float(self._derivatives(self._dual(np.array([lowest])))[0][0])


# One side's Bregman–Riesz loss on a common scale, with the non-negative correction that bounds it below.


LEAST_BOUND = 20.0  # on the weights, in multiples of their mean; it grows as the root of the rows


@dataclass(frozen=True)
class RieszLoss:
    """Σ mass · g*(v) − target_mass · v, for v = link(index). At zero, its curvature is one for each unit of mass.

    Where only `target_mass` has sites, a flexible index takes it to minus infinity. But if no weight exceeds `bound`,
    then Σ (mass − |target_mass| / bound) · g* has a non-negative mean, and what remains of the loss is bounded below.
    So that sum is never allowed to count for less than zero, as in nnPU and D3RE.

    `pooled` spreads the mass over all the sites, so that no leaf lacks curvature.
    """

    link: WeightLink
    mass: Array
    target_mass: Array
    pooled: Array
    bound: float

    @classmethod
    def of(cls, conjugate: Loss, mass: Array, target_mass: Array, columns: Array) -> RieszLoss:
        """The mean weight, Σ target_mass / Σ mass, must lie strictly within the conjugate's bounds."""
        rows = mass.sum() ** 2 / (mass @ mass)
        least = conjugate.bounds[0]
        floor = max(least, 0.0)
        mean = target_mass.sum() / mass.sum()
        excess = target_mass - floor * mass
        reach = np.abs(excess).sum() / mass.sum()
        size = mean - floor
        if least < 0:  # the mean may be zero, and then what m asks of the columns tells the weights' size
            size = max(abs(mean), np.abs(target_mass @ columns).max(initial=0) / mass.sum(), reach / 50)
        link = WeightLink.of(conjugate, mean, size, largest=max(rows, LEAST_BOUND) * reach)
        per_row = rows / mass.sum()  # a side counts for its own effective rows
        return cls(
            link=link,
            mass=per_row * mass,
            target_mass=per_row * excess / size,
            pooled=per_row * (mass + np.abs(excess) / reach) / 2,
            bound=max(LEAST_BOUND, rows**0.5) * reach / size,
        )

    @property
    def rows(self) -> float:
        return float(self.mass.sum())

    def on(self, share: Array) -> RieszLoss:
        """With each site counted `share` times. A matrix gives one loss for each of its rows."""
        return replace(self, mass=self.mass * share, target_mass=self.target_mass * share, pooled=self.pooled * share)

    def at(self, sites: slice | Array) -> RieszLoss:
        return replace(self, mass=self.mass[sites], target_mass=self.target_mass[sites], pooled=self.pooled[sites])

    @cached_property
    def _surplus(self) -> Array:
        return self.mass - np.abs(self.target_mass) / self.bound

    def plain(self, index: Array) -> tuple[float, Array, Array]:
        """The uncorrected loss, with its gradient and curvature at each site."""
        at = self.link.at(index)
        gradient = np.where(at.overshoot == 0, (self.mass * at.excess - self.target_mass) * at.rate, 0.0)
        return float(self.mass @ at.value - self.target_mass @ at.dual), gradient, self.mass * at.curvature

    def corrected(self, index: Array) -> float:
        at = self.link.at(index)
        return float(self.mass @ at.value - self.target_mass @ at.dual - min(self._surplus @ at.value, 0.0))

    def squared(self, index: Array) -> float:
        """The weights' squared error, less a constant. It minds a weight that is far too large more than most do."""
        excess = self.link.at(index).excess
        return float(self.mass @ excess**2 - 2 * self.target_mass @ excess)

    def descent(self, index: Array) -> tuple[Array, Array]:
        """The gradient and the pooled curvature at each site.

        A fit whose non-negative sum has gone below zero is overfitted, and its gradient leads that sum back up.
        """
        at = self.link.at(index)
        gradient = self.mass * at.excess - self.target_mass
        is_overfitted = (self._surplus * at.value).sum(axis=-1, keepdims=True) < 0
        if is_overfitted.any():
            gradient = np.where(is_overfitted, -self._surplus * at.excess, gradient)
        gradient[at.overshoot * gradient < 0] = 0.0  # beyond its range, the index is only led back
        return gradient * at.rate, self.pooled * at.curvature


# What boosting, a forest and a network each have to do.


PROGRESS = 0.02  # the least fall in the held-out loss that counts; an idle coefficient costs about a half


@dataclass(frozen=True)
class Task:
    """One side's loss, and the index at each site that the learner is to improve on."""

    loss: RieszLoss
    start: Array


@dataclass(frozen=True)
class Learnt:
    """What to add to the start: as a `function` of any columns, and at the sites from fits that did not see them.

    `is_judged` marks the sites that have such a value. `rounds` counts the trees or steps that were kept.
    """

    function: Callable[[Array], Array]
    out_of_fold: Array
    is_judged: Array
    rounds: int


class Method(ABC):
    """The settings of a learner of the weights."""

    _description: ClassVar[str]

    @abstractmethod
    def _library(self) -> Any:
        """The module that it is built on, or an error that names the extra."""

    @abstractmethod
    def _learn(self, sites: Sites, tasks: list[Task], seed: int) -> list[Learnt]: ...

    def _stages(self, sites: Sites) -> list[Array]:
        """The columns of each fit, where one follows another."""
        return [np.arange(sites.columns.shape[1])]

    def __repr__(self) -> str:
        this: Any = self
        changed = [f"{f.name}={getattr(self, f.name)}" for f in fields(this) if getattr(self, f.name) != f.default]
        return f"{type(self).__name__}({', '.join(changed)})"


class Stopping:
    """Follows one task's corrected loss on held-out sites, and remembers the round at which it was least."""

    def __init__(self, loss: RieszLoss, start: Array, patience: int) -> None:
        self._loss = loss
        self._start = start
        self._patience = patience
        self._least = loss.corrected(start)
        self.best_round = 0
        self.best = np.zeros(len(start))

    def improves(self, round_number: int, out_of_fold: Array) -> bool:
        score = self._loss.corrected(self._start + out_of_fold)
        if not score < self._least - PROGRESS:
            return False
        self._least = score
        self.best_round = round_number
        self.best = out_of_fold
        return True

    def is_over(self, round_number: int) -> bool:
        return round_number - self.best_round >= self._patience
