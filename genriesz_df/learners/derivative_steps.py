"""A derivative's steps, narrowed further for a basis of the user's, which may bend on any scale."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.blocks import take
from ..core.errors import GRRError, counted
from ..core.matrices import Array, Matrix, dense, scale_rows
from ..functionals.secants import Narrowing
from ..samples.rows import Inputs, Point, Rows
from .features import Features


def with_straight_steps(rows: Rows, features: Features) -> Rows:
    """`rows` holds the formula's columns, with the upper and then the lower end of each step as its points."""

    def heights(chosen: Array, share: float) -> Array:
        part = _shortened(take(rows, chosen), np.full(len(chosen), share))
        return np.array([_heights(features.of(point.inputs)) for point in reversed(part.points)])

    own = _heights(features.of(rows.observed))
    found = Narrowing.of(heights, own, np.ones(own.shape[1]))
    shares, failed = found.shares, found.failed
    if len(failed):
        raise GRRError(
            f"The basis moves in steps, or is infinitely steep, on {counted(len(failed), 'row')}, such as where the "
            f"treatment is {_treatment(rows.observed)[failed[0]]:g}, so grr.ame has no derivative. If it computes in "
            "float32, make that float64. Else use grr.Nystroem() or grr.Polynomial(), "
            "or grr.policy_effect for a finite change."
        )
    return rows if (shares == 1).all() else _shortened(rows, shares)


def _shortened(rows: Rows, shares: Array) -> Rows:
    """The formula's columns are straight across a step, so a shorter one needs no new evaluation of them."""

    def between(own: Matrix, end: Matrix) -> Matrix:
        return own + scale_rows(end - own, shares)

    own = rows.observed
    above, below = (
        Inputs(
            between(own.terms, end.terms),
            between(own.outcome_terms, end.outcome_terms),
            between(own.treatment, end.treatment),
            end.side,
        )
        for end in (point.inputs for point in rows.points)
    )
    with np.errstate(divide="ignore"):
        coefficient = 1 / (_treatment(above) - _treatment(below))
    return replace(rows, points=(Point(above, coefficient), Point(below, -coefficient)))


def _treatment(inputs: Inputs) -> Array:
    return dense(inputs.treatment)[:, 1]


def _heights(inputs: Inputs) -> Array:
    return np.column_stack([_treatment(inputs), dense(inputs.terms), dense(inputs.outcome_terms)])
