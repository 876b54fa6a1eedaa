"""The function of the instruments that each method uses: that of 2SLS, of LIML, or of the leave-out first stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from ... import messages
from ...core.blocks import Blocks
from ...core.errors import DataError
from ...core.matrices import Array, group_sums
from ...core.notices import Log
from .absorption import Columns
from .system import COLLINEAR, Fitted, System


def liml_instruments(system: System, outcome: Array, treatments: Array, of_instruments: Array) -> Array:
    """The k-class's, at the least ratio of variances. The outcome and the treatments are net of the covariates."""
    both = np.column_stack([outcome, treatments])
    both = both / np.sqrt(system.products(both, both).diagonal())
    explained = system.fit(of_instruments, both)
    try:
        share = linalg.eigh(system.products(explained, explained), system.products(both, both), eigvals_only=True)[0]
    except linalg.LinAlgError:
        raise DataError("The regressors fit the outcome exactly, so LIML has no solution. Check the terms.") from None
    return system.fit(of_instruments, treatments) - share * treatments


@dataclass(frozen=True)
class HeldOut:
    """What the instruments `add` to the leave-out predictions of the treatments and then of the outcomes."""

    added: Array
    first_stage_residuals: Array
    by_cluster: bool


def with_leave_out_instruments(
    system: System,
    of_covariates: Array,
    of_instruments: Array,
    instruments: range,
    treatments: Sequence[int],
    written: slice,
    log: Log,
) -> tuple[System, Sequence[HeldOut]]:
    """With one column for each treatment in place of the `instruments`, which are the `written` ones of the terms.

    It is what the instruments add to the prediction of a row's treatment from the other rows (Kolesár, 2013), or from
    the other clusters (Frandsen, Leslie and McIntyre, 2023).
    """
    roots = of_covariates, np.hstack([of_covariates, of_instruments])
    blocks = system.blocks.collect()
    responses = [*treatments, *range(system.width - blocks[0].outcomes.shape[1], system.width)]
    residuals = [system.net_of(root, system.unit(responses)) for root in roots]
    count = len(treatments)
    confined = [] if blocks[0].cluster is None else _confined(blocks, written)
    by_cluster = bool(confined) and 2 * sum(map(np.count_nonzero, confined)) < system.rows
    if confined and not by_cluster:
        log.tell(messages.rows_left_out_within_clusters())

    def left_out(own: tuple[Fitted, Fitted, Array]) -> tuple[Columns, HeldOut, int]:
        *fitted, is_confined = own
        rows = fitted[0].rows
        short, long = (
            np.column_stack([_held_out(one, column, by_cluster) for column in (rows.values @ residual).T])
            for one, residual in zip(fitted, residuals)
        )
        # No other row tells what these rows' instruments do.
        is_alone = (fitted[1].hat.without_own_row(np.ones(len(rows)), 1) == 0) | (is_confined & by_cluster)
        added = np.where(is_alone[:, None], 0.0, short - long)
        parts = rows.values.T[: instruments.start], added.T[:count], rows.values.T[instruments.stop :]
        held_out = HeldOut(added, rows.values @ residuals[1][:, :count], by_cluster)
        return replace(rows, values=np.vstack(parts).T), held_out, int(is_alone.sum())

    pairs = zip(*(system.fitted(root).collect() for root in roots), confined or [np.zeros(1, bool)] * len(blocks))
    changed, held_out, alone = zip(*Blocks(pairs, system.blocks.jobs).map(left_out).collect())
    if sum(alone):
        log.tell(messages.rows_without_leave_out(sum(alone)))

    def spliced(values: Array, new: Array) -> Array:
        return np.concatenate([values[: instruments.start], new, values[instruments.stop :]])

    floors = spliced(system.floors, COLLINEAR * np.linalg.norm(system.factor[:, treatments], axis=0))
    again = System.of(Blocks(changed, system.blocks.jobs), system.absorption, floors, system.rows, system.total)
    return replace(again, means=spliced(system.means, np.zeros(count))), held_out


def many_instrument_inflation(
    system: System,
    held_out: Sequence[HeldOut],
    weights: Array,
    on_instruments: Array,
    residual: Array,
    effects: Array,
    outcome: int,
) -> float:
    """The variance over the sandwich's, which misses that two rows are each in the other's instrument.

    Each row's score is multiplied by its part in the others' scores (Chao and others, 2012).
    """
    squares, products = np.zeros((2, len(effects)))
    for rows, own in zip(system.blocks.collect(), held_out):
        of_residual = own.added[:, len(effects) + outcome] - own.added[:, : len(effects)] @ effects
        scores = rows.values @ weights * (rows.weight * (rows.values @ residual))[:, None]
        in_others = own.first_stage_residuals @ on_instruments * (rows.weight * of_residual)[:, None]
        if own.by_cluster and rows.cluster is not None:
            scores, in_others = (group_sums(one, rows.cluster) for one in (scores, in_others))
        squares += np.sum(scores**2, axis=0)
        products += np.sum(scores * in_others, axis=0)
    return float(1 + np.clip(products / squares, 0, 1).max())


def _held_out(block: Fitted, residual: Array, by_cluster: bool) -> Array:
    if by_cluster and block.rows.cluster is not None:
        return residual + block.hat.cluster_shift(block.rows.cluster, residual)[0]
    return block.hat.without_own_row(residual, 1)


def _confined(blocks: list[Columns], written: slice) -> list[Array]:
    """For each block, the rows of any instrument that is zero outside one cluster, as a judge's is in their own."""
    entries = sparse.vstack([sparse.csr_matrix(block.terms[:, written] != 0) for block in blocks], format="csc")
    entries = entries[:, np.flatnonzero(np.diff(entries.indptr))]
    cluster = np.concatenate([block.cluster for block in blocks])[entries.indices]
    starts = entries.indptr[:-1]
    within = np.minimum.reduceat(cluster, starts) == np.maximum.reduceat(cluster, starts)
    is_confined = np.zeros(entries.shape[0], dtype=bool)
    is_confined[entries.indices[np.repeat(within, np.diff(entries.indptr))]] = True
    return np.split(is_confined, np.cumsum([len(block) for block in blocks])[:-1])
