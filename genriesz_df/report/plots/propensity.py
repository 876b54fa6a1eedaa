"""The score on which the overlap plot compares the arms."""

from __future__ import annotations

import numpy as np

from ...core.errors import ConvergenceError
from ...core.matrices import Array
from ...engine.predicted import Predicted
from ...generators.losses import Logistic, expit
from ...samples.moments import Moments
from ...solvers.newton import Limits, Stalled, minimise
from ...solvers.penalties import Penalty
from ...solvers.problem import Problem, Weighted
from ...studies.study import Piece

RIDGE = 1e-8  # too small to see, and enough for a logit that separates the arms to have an optimum


def propensities(piece: Piece, arm: int) -> list[Array]:
    """For each block, the probability of `arm` by a logit on the formula's columns: the score that trim= cuts.

    The weights would imply a score too, but only where they are positive, and only within the range they were
    fitted on, which would hide a lack of overlap.
    """
    fit = piece.fit
    moments = fit.blocks.sum(lambda block: Moments.of(block.rows, block.terms, fit.target.sides))
    varies = np.flatnonzero(~piece.cell.moments.is_constant & ~piece.cell.columns.reference)
    columns = np.concatenate([[0], varies])
    shift, scale = np.zeros(len(columns)), np.ones(len(columns))
    shift[1:], scale[1:] = moments.overall_mean[varies], np.sqrt(moments.overall_variance[varies])

    def standardised(block: Predicted) -> Weighted:
        terms = block.terms[:, columns]
        features = (terms - shift) / scale if isinstance(terms, np.ndarray) else terms.multiply(1 / scale).tocsr()
        return Weighted(features, block.rows.weight / fit.total)

    blocks = fit.blocks.map(standardised)
    pairs = zip(blocks.collect(), fit.blocks.collect())
    target = np.sum([one.features.T @ (one.weight * (block.rows.side == arm)) for one, block in pairs], axis=0)
    problem = Problem(blocks, Logistic(), target, np.arange(len(columns)), fit.rows)
    try:
        solution = minimise(problem, Penalty(RIDGE * (columns > 0), 2.0), np.zeros(len(columns)), Limits(200))
    except Stalled:
        raise ConvergenceError("The logit of the overlap plot did not converge. Use kind='weights'.") from None
    return [expit(one.features @ solution.coefficients) for one in blocks.collect()]
