"""Powers and products less what their lower-order terms explain, so that a penalty does not depend on an origin.

The square of a calendar year is nearly a line in the year. A penalty on it as written would shrink its curve away.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..core.matrices import Array
from .layouts import Layout
from .rank import Rank
from .training import Training

VANISHED = 1e-13  # of a feature: a remainder this small is rounding error, and is not scaled up


def net_of_lower_orders(training: Training, rank: Rank) -> Rank:
    """The features keep their span, and each new one has a mean square of 1 on all the rows."""
    layout = rank.layout
    lower = training.columns.of(layout.for_outcome).lower_orders
    kept = rank.columns[rank.columns < len(layout.source)]
    replaced = kept[np.isin(layout.source[kept], list(lower))]
    if not len(replaced):
        return rank
    usable = np.union1d(kept, [0])  # absorbed levels stand in for the first intercept
    below = [usable[np.isin(layout.source[usable], (0, *lower[layout.source[one]]))] for one in replaced]
    orders = np.array([len(lower[layout.source[one]]) for one in replaced])
    mixing = np.eye(len(layout.source))
    is_sparse = training.stored_width < len(training.columns.terms.names)

    def mixed() -> Layout:
        combinations = mixing[:, replaced]
        return replace(
            layout, replaced=replaced, combinations=sparse.csr_matrix(combinations) if is_sparse else combinations
        )

    def on_all_rows() -> Array:
        return training.gram(replace(mixed(), side=None, levels=0))

    # One order at a time, each measured on the rows: a cube's remainder is lost in the Gram matrix of the powers.
    gram = on_all_rows()
    for order in np.unique(orders):
        for place in np.flatnonzero(orders == order):
            own = below[place]
            scale = np.sqrt(np.maximum(gram[own, own], VANISHED**2))
            slopes = np.linalg.lstsq(
                gram[np.ix_(own, own)] / np.outer(scale, scale), gram[own, replaced[place]] / scale, rcond=None
            )[0]
            mixing[:, replaced[place]] -= mixing[:, own] @ (slopes / scale)
        gram = on_all_rows()
    sizes = np.sqrt(gram[replaced, replaced])
    mixing[:, replaced] /= np.where(sizes > VANISHED, sizes, 1.0)
    if is_sparse:
        mixing[0] = 0  # the intercept is not penalised, and would fill the zeros in
    return replace(rank, layout=mixed(), blurred=np.setdiff1d(rank.blurred, replaced))
