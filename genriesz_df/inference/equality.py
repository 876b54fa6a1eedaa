"""Wald's statistic for equal effects, in time that grows with the effects where few of them are correlated."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..core.matrices import Array, Matrix, dense
from .totals import membership

LEAST_PIVOT = 1e-6  # of the correlations. Nearer to singular, the test must find their rank.


def distance_from_equality(values: Array, covariance: Matrix, family: Array) -> float | None:
    """From the nearest values that are equal in each `family`. None unless the covariance is sparse and definite."""
    from scipy.sparse.linalg import splu

    if not sparse.issparse(covariance) or not (covariance.diagonal() > 0).all():
        return None
    scale = sparse.diags(covariance.diagonal() ** -0.5)
    correlations = (scale @ covariance @ scale).tocsc()
    try:
        factors = splu(correlations, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return None
    if not factors.U.diagonal().min() > LEAST_PIVOT:
        return None
    members = dense(scale @ membership(family, family.max() + 1))
    weighted = factors.solve(members)
    standardised = scale @ values
    gap = standardised - members @ np.linalg.solve(weighted.T @ members, weighted.T @ standardised)
    return float(gap @ factors.solve(gap))
