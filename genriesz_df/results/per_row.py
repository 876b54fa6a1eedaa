"""Per-row results, on the index of the data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import AbsentError
from ..core.matrices import Array
from ..estimation.estimators import direction, functional
from ..estimation.nuisances import Predicted
from ..inference.covariance import Sampling, row_scores
from ..inference.effects import Effects
from ..studies.study import Piece
from .record import Record

Columns = dict[Any, Array]


def used_positions(record: Record) -> Array:
    assert record.row_map is not None
    used = np.zeros(record.row_map.size, dtype=bool)
    for piece in record.study.pieces:
        for block in piece.fit.blocks.collect():
            used[block.rows.position] = True
    return used


def _gathered(record: Record, columns_of: Callable[[Piece, Predicted], Columns], name: str | None = None) -> Any:
    """Groups share columns, since they share no rows. With `name`, a single column comes as a Series."""
    pieces, row_map = record.study.pieces, record.row_map
    if row_map is None:
        blocks: Any = pieces[0].fit.blocks
        piece = pieces[0]
        names = list(blocks.sum(lambda block: _Names(columns_of(piece, block))).names)
        frame = blocks.map(lambda b: (b.rows.position, np.column_stack(list(columns_of(piece, b).values())))).as_frame(
            names
        )
    else:
        filled: Columns = {}
        for piece in pieces:
            for block in piece.fit.blocks.collect():
                for key, values in columns_of(piece, block).items():
                    if key not in filled:
                        filled[key] = np.full(row_map.size, np.nan)
                    filled[key][block.rows.position] = values
        frame = pd.DataFrame({key: row_map.spread(values) for key, values in filled.items()}, index=row_map.index)
    return frame[frame.columns[0]].rename(name) if name and len(frame.columns) == 1 else frame


class _Names:
    def __init__(self, columns: Columns) -> None:
        self.names = tuple(columns)

    def __add__(self, other: _Names) -> _Names:
        return self


def sample(record: Record) -> Any:
    if record.row_map is None:
        return ~_gathered(record, lambda piece, block: {"sample": np.ones(len(block.rows))}, "sample").isna()
    return pd.Series(record.row_map.spread(used_positions(record), False), index=record.row_map.index, name="sample")


def arm_weights(piece: Piece, block: Predicted) -> Array:
    """Sampling weight times |α|, scaled so that a target arm's are its sampling weights."""
    fit = piece.fit
    scale = 1.0 if fit.target.population is None else fit.weights[fit.target.population] / fit.total
    return block.rows.weight * block.omega * scale


def balancing_weights(record: Record) -> Any:
    if not record.study.pieces[0].fit.target.arms:
        raise AbsentError("This estimand has no arms to weight. Its signed weights are in .riesz.")
    return _gathered(
        record, lambda piece, block: {piece.label or "weights": arm_weights(piece, block)}, "balancing_weights"
    )


def riesz(record: Record) -> Any:
    def columns(piece: Piece, block: Predicted) -> Columns:
        fit = piece.fit
        directions = np.array(
            [np.broadcast_to(direction(block.rows, fit.target, one), len(block.rows)) for one in fit.quantities]
        )
        return dict(zip(piece.names, piece.contrasts @ directions * block.omega))

    return _gathered(record, columns, "riesz")


def nuisances(record: Record) -> Any:
    has_model = record.description.outcome_model != "none"

    def columns(piece: Piece, block: Predicted) -> Columns:
        fit, rows = piece.fit, block.rows
        arms = ("control", "treated") if len(fit.target.arms) == 2 else fit.target.arms
        m = piece.contrasts @ np.array([functional(rows, quantity, block.gamma_at) for quantity in fit.quantities])
        predictions = {f"gamma_{arm}": values for arm, values in zip(arms, block.gamma_at)} | {"gamma": block.gamma}
        predictions |= {"m": m[0]} if len(m) == 1 else {f"m_{name}": values for name, values in zip(piece.names, m)}
        fold = rows.fold if fit.cross_fitted and rows.fold is not None else np.zeros(len(rows))
        found = (predictions if has_model else {}) | {"outcome": rows.outcome, "fold": fold}
        return {(piece.label, name): values for name, values in found.items()} if piece.label else found

    return _gathered(record, columns)


def influence(record: Record, splits: tuple[Effects, ...]) -> Any:
    """Without leverage, so that Σ (w · influence)² / (Σw)² is the HC0 variance."""
    if len(splits) > 1:
        raise AbsentError(
            "With repeats=, the estimate is a median over splits, and has no single influence. Use repeats=1."
        )
    effects, row_map, names = splits[0], record.row_map, list(splits[0].names)
    if row_map is None:
        assert effects.parts is not None
        part = effects.parts[0]
        blocks: Any = part.source.scores("HC0", None)
        frame = blocks.map(lambda b: (b.position, b.values @ part.loading / b.weight[:, None])).as_frame(names)
    else:
        weight = np.zeros(row_map.size)
        for piece in reversed(record.study.pieces):
            for block in piece.fit.blocks.collect():
                weight[block.rows.position] = block.rows.weight
        positions, scores = row_scores(effects, Sampling("HC0", row_map.size))
        values = np.where(weight > 0, 0.0, np.nan)[:, None] * np.ones(len(names))
        values[positions] = scores * (weight.sum() / weight[positions])[:, None]
        frame = pd.DataFrame(row_map.spread(values), index=row_map.index, columns=names)
    return frame[names[0]].rename("influence") if len(names) == 1 else frame
