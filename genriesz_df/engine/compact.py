"""The counterfactual weights and predictions of a large fit, held in little memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..core.matrices import Array
from ..functionals import Target
from ..learners.base import Prediction, Representer
from ..samples.rows import Rows
from .predicted import Predicted, weight_sums, with_weight_sums


class _Remade(Sequence[Array]):
    """Stands for a tuple of arrays, which it makes anew whenever they are read, and pickles as that tuple."""

    def __init__(self, make: Callable[[], tuple[Array, ...]], length: int) -> None:
        self._make = make
        self._length = length

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Array]:
        return iter(self._make())

    def __getitem__(self, place: Any) -> Any:
        return self._make()[place]

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (self._make(),)


def compacted(block: Predicted, representer: Representer, target: Target) -> Predicted:
    """For weights that are quick to predict again. Only TMLE reads them at the points, and mostly their sums."""
    rows = block.rows
    omega_at = _Remade(partial(_weights_at_points, representer, rows), len(rows.points))
    weights = replace(block.weights, omega_at=cast(Any, omega_at))
    predictions = tuple(_without_repeats(own, rows) if target.arms else own for own in block.predictions)
    return with_weight_sums(replace(block, weights=weights, predictions=predictions), weight_sums(block, target))


def _weights_at_points(representer: Representer, rows: Rows) -> tuple[Array, ...]:
    return representer.predict(rows).omega_at


def _without_repeats(prediction: Prediction, rows: Rows) -> Prediction:
    """At its own arm, a row's prediction is the one that is observed."""
    gamma = prediction.gamma
    arms = [rows.of_side(arm) for arm in range(len(prediction.gamma_at))]
    pairs = list(zip(prediction.gamma_at, arms))
    if not all(values.flags.owndata and np.array_equal(values[own], gamma[own]) for values, own in pairs):
        return prediction
    pieces = [(values[: own.start].copy(), gamma[own], values[own.stop :].copy()) for values, own in pairs]
    return replace(prediction, gamma_at=cast(Any, _Remade(partial(_joined, pieces), len(pieces))))


def _joined(pieces: list[tuple[Array, Array, Array]]) -> tuple[Array, ...]:
    return tuple(map(np.concatenate, pieces))
