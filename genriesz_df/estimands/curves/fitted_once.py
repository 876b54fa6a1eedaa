"""Learners that do not repeat their work when a curve fits several stages on the same rows."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from ...core.matrices import Array
from ...learners.base import Learner, OutcomeLearner, Regression, RieszLearner
from ...learners.layouts import Layout
from ...learners.training import Training
from ...notices.log import Log
from ...samples.rows import Inputs, Rows

L = TypeVar("L", bound=Learner)


def once_for_all_levels(learner: OutcomeLearner) -> OutcomeLearner:
    """Trained once for each response and fold, however many functionals ask."""
    return _remembering(learner, lambda training: _digest(training, lambda rows: rows.outcome))


def once_for_all_responses(learner: RieszLearner) -> RieszLearner:
    """Trained once for each target and fold."""
    return _remembering(learner, lambda training: (training.target, _digest(training, lambda rows: rows.side)))


def solved_once(learner: OutcomeLearner) -> OutcomeLearner:
    """Least squares, in which further responses reuse the first one's inverse Gram matrix."""
    firsts: dict[Layout, tuple[Regression, ...]] = {}

    def fit(training: Training, log: Log) -> tuple[Regression, ...]:
        layout = training.layouts(for_outcome=True)[0]  # one object for all the responses of a stage or fold
        if layout in firsts and all(first.equation for first in firsts[layout]):
            return tuple(_for_response(first, training) for first in firsts[layout])
        firsts[layout] = learner.fit(training, log)
        return firsts[layout]

    return _with_fit(learner, fit)


def _for_response(first: Regression, training: Training) -> Regression:
    assert first.equation is not None
    layout = first.equation.layout
    root = first.equation.root

    def moments(rows: Rows) -> Array:
        own = rows.of_side(layout.side)
        return layout.observed(rows).T @ (rows.weight[own] * rows.outcome[own])

    coefficients = root @ (root.T @ training.blocks.sum(moments)) / training.total
    return replace(first, function=partial(_index, layout, coefficients))


def _index(layout: Layout, coefficients: Array, inputs: Inputs) -> Array:
    return layout.features(inputs) @ coefficients


def _remembering(learner: L, key_of: Callable[[Training], Hashable]) -> L:
    if learner.basis is not None:  # each stage learns its features again, perhaps from its response
        return learner
    fitted: dict[Hashable, Any] = {}

    def fit(training: Training, *log: Log) -> Any:
        key = training.seed, training.columns.terms.names, training.columns.levels, key_of(training)
        if key not in fitted:
            fitted[key] = learner.fit(training, *log)  # type: ignore[attr-defined]
        return fitted[key]

    return _with_fit(learner, fit)


def _with_fit(learner: L, fit: Callable[..., Any]) -> L:
    """A copy, which answers the engine's other questions as the learner does."""
    twin = copy.copy(learner)
    object.__setattr__(twin, "fit", fit)
    return twin


def _digest(training: Training, values: Callable[[Rows], Array]) -> bytes:
    digest = hashlib.sha1(usedforsecurity=False)
    for rows in training.blocks.collect():
        digest.update(rows.position.tobytes())
        digest.update(values(rows).tobytes())
    return digest.digest()
