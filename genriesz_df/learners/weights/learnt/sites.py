"""The places at which the Riesz loss evaluates the weights: the training rows, and the points that m moves them to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....bases.base import Scaler
from ....core.limits import check_memory
from ....core.matrices import Array, dense
from ....core.progress import pulse
from ....samples.folds import draw_folds
from ....samples.rows import Inputs, Rows
from ...training import INNER_FOLDS, Training

ONE_SPLIT_ROWS = 20_000  # from here on, one held-out fold in five tells when to stop


@dataclass(frozen=True)
class Sites:
    """The loss of a side's index v is Σ mass · g*(v) − demand · v. Both have a row for each side.

    The training rows are shuffled, and the sites of one row stand together: `row` numbers them. Sites of one `unit`,
    a cluster or else a row, are always on the same side of a split. `held_out` has a row for each inner fit.
    `responses` are those of each site's row, and `arguments` gives the standardised `columns` of any inputs.
    `is_moved` marks the columns in which some row's sites differ.
    """

    columns: Array
    mass: Array
    demand: Array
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
        owner, columns, mass, demand = map(np.concatenate, zip(*parts))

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
            demand=np.ascontiguousarray(demand[order].T) * to_rows,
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
        return all((parts & (values[side] != 0)).any(axis=1).all() for values in (self.mass, self.demand))

    def out_of_fold(self, indexes: Array) -> Array:
        """From a row for each inner fit, the value of the one that did not see the site; zero if all did."""
        return (indexes * self.held_out).sum(axis=0)


def _block_sites(training: Training, rows: Rows, start: int) -> list[tuple[Array, Array, Array, Array]]:
    """Row numbers, columns, mass and demand. A point that leaves a row as it is shares the row's own site."""
    pulse()
    target = training.target
    sides = np.arange(target.weighted_sides)
    numbers = start + np.arange(len(rows))
    observed = _arguments(rows.observed)
    mass = rows.weight[:, None] * (rows.side[:, None] == sides)
    own_demand = np.zeros_like(mass)
    parts = [(numbers, observed, mass, own_demand)]
    for point in rows.points:
        side = np.broadcast_to(point.inputs.side, len(rows))
        loading = rows.weight * rows.share * point.coefficient * target.sign(side)
        demand = loading[:, None] * (side[:, None] == sides)
        columns = _arguments(point.inputs)
        is_moved = (columns != observed).any(axis=1)
        own_demand[~is_moved] += demand[~is_moved]
        new = is_moved & (loading != 0)
        parts.append((numbers[new], columns[new], np.zeros_like(demand[new]), demand[new]))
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
