"""No weights at all, for regression adjustment where none can balance."""

from __future__ import annotations

import numpy as np

from ..base import FittedFunction, RieszLearner
from ..training import Training


class Unweighted(RieszLearner):
    """Each side's rows count equally, so that the balance after is the balance before."""

    is_flexible = False
    absorbs_levels = True
    weighs = False

    def fit(self, training: Training) -> FittedFunction:
        size = training.total / np.where(training.weights > 0, training.weights, np.inf)
        return FittedFunction(lambda inputs: np.broadcast_to(size[inputs.side], inputs.terms.shape[0]))
