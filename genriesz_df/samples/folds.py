"""Folds that are stratified by treatment and keep clusters whole."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.blocks import Blocks, take
from ..core.errors import DataError
from ..core.matrices import Array
from .rows import Rows


def draw_folds(side: Array, cluster: Array | None, folds: int, seed: tuple[int, ...]) -> Array:
    """Deal the shuffled rows, or clusters, of each stratum to the folds in turn."""
    if cluster is None:
        unit, stratum = np.arange(len(side)), side
    else:
        _, first, unit = np.unique(cluster, return_index=True, return_inverse=True)
        unit = np.argsort(np.argsort(first))[unit]  # by first appearance, so that labels never matter
        stratum = np.zeros(len(first), dtype=np.int64)
        np.bitwise_or.at(stratum, unit, 1 << side.astype(np.int64))
    shuffled = np.random.default_rng(seed).permutation(len(stratum))
    dealt = np.empty(len(stratum), dtype=np.intp)
    dealt[shuffled[np.argsort(stratum[shuffled], kind="stable")]] = np.arange(len(stratum)) % folds
    return dealt[unit]


def with_folds(blocks: Blocks[Rows], folds: int, seed: tuple[int, ...]) -> Blocks[Rows]:
    items = blocks.collect()
    order = np.argsort(np.concatenate([rows.position for rows in items]))
    side = np.concatenate([rows.side for rows in items])[order]
    cluster = None if items[0].cluster is None else np.concatenate([rows.cluster for rows in items])[order]
    fold = np.empty(len(order), dtype=np.intp)
    fold[order] = draw_folds(side, cluster, folds, seed)
    parts = np.split(fold, np.cumsum([len(rows) for rows in items])[:-1])
    return Blocks([replace(rows, fold=part) for rows, part in zip(items, parts)], blocks.jobs)


def fold_numbers(blocks: Blocks[Rows]) -> list[int]:
    return np.unique(np.concatenate([rows.fold for rows in blocks.collect()])).tolist()


def split_at(blocks: Blocks[Rows], fold: int) -> tuple[Blocks[Rows], Blocks[Rows]]:
    """The training rows and the held-out rows of a fold."""

    def part(held_out: bool) -> Blocks[Rows]:
        chosen = [(rows, np.flatnonzero((rows.fold == fold) == held_out)) for rows in blocks.collect()]
        return Blocks([take(rows, places) for rows, places in chosen if len(places)], blocks.jobs)

    return part(False), part(True)


def spans_folds(cluster: Array, fold: Array) -> bool:
    home = np.zeros(cluster.max() + 1, dtype=fold.dtype)
    home[cluster] = fold
    return bool((home[cluster] != fold).any())


def check_given_folds(cluster: Array | None, fold: Array) -> None:
    if np.ptp(fold) == 0:
        raise DataError("folds= has one label on all the rows used. Cross-fitting needs two folds or more.")
    if cluster is not None and spans_folds(cluster, fold):
        raise DataError("folds= splits a cluster over several folds. Give each cluster one fold, or pass folds=5.")
