"""Newton's step and the Hessian's root, with unpenalised levels solved out."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..core.levels import Bordered, BorderedRoot
from ..core.matrices import Array
from .linear import inverse_root
from .penalties import Penalty


def absorbed_step(penalty: Penalty, beta: Array, gradient: Array, hessian: Bordered) -> Array:
    """The other coefficients take the step of the reduced problem, under any penalty, and the levels follow."""
    width = len(hessian.core)
    schur, means = hessian.absorbed()
    of_levels = gradient[width:]
    step = np.zeros(0)
    if width:
        reduced = Penalty(penalty.strength[:width], penalty.order)
        step = reduced.newton_step(beta[:width], gradient[:width] - means.T @ of_levels, schur)
    return np.concatenate([step, -hessian.inverse_diagonal * of_levels - means @ step])


def absorbed_root(hessian: Bordered, curvature: Array, columns: Array, features: int) -> BorderedRoot:
    """For all the `features`, of which `columns` are in play. `curvature` is the penalty's on those."""
    width = len(hessian.core)
    others = features - len(hessian.diagonal)
    schur, means = hessian.absorbed()
    active = np.flatnonzero(np.isfinite(curvature[:width]))
    within = np.zeros((others, 0))
    if len(active):
        root = inverse_root(schur[np.ix_(active, active)] + np.diag(curvature[active]))
        within = np.zeros((others, root.shape[1]))
        within[columns[active]] = root
    placed = sparse.csr_matrix((np.ones(width), (np.arange(width), columns[:width])), (width, others))
    spread = np.ascontiguousarray(means @ placed) if isinstance(means, np.ndarray) else means @ placed
    return BorderedRoot(within, spread, np.sqrt(hessian.inverse_diagonal))
