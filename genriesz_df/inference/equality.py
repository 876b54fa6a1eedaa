"""Wald's test of equal effects, in time that grows with the effects where few of them are correlated."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..core.matrices import Array, Matrix, dense
from .hypotheses import joint_test
from .independent_sets import IndependentSets
from .intervals import Inference
from .totals import membership

LEAST_PIVOT = 1e-6  # of the correlations. Nearer to singular, the test must find their rank.


def sparse_equality_test(inference: Inference, covariance: Matrix, family: Array, pools_degrees: bool) -> Any:
    """That the effects in each `family` are equal. None where the plain test must decide, as if it is singular."""
    if not sparse.issparse(covariance) or not (covariance.diagonal() > 0).all():
        return None
    scale = sparse.diags(covariance.diagonal() ** -0.5)
    factors = _factors(scale @ covariance @ scale)
    if factors is None:
        return None
    members = dense(scale @ membership(family, family.max() + 1))
    weighted = factors.solve(members)
    to_means = np.linalg.solve(weighted.T @ members, weighted.T)
    standardised = scale @ inference.values
    gap = standardised - members @ (to_means @ standardised)

    rank = len(family) - members.shape[1]
    is_tested = np.bincount(family)[family] > 1
    degrees = inference.degrees_of(is_tested[None, :])
    if pools_degrees and (sets := IndependentSets.of(covariance, inference.degrees, is_tested)):
        degrees = _pooled_degrees(sets, rank, members, to_means)
    return joint_test(float(gap @ factors.solve(gap)), rank, degrees) if rank <= degrees else None


def _factors(correlations: Matrix) -> Any:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(correlations.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return None
    return factors if factors.U.diagonal().min() > LEAST_PIVOT else None


def _pooled_degrees(sets: IndependentSets, rank: int, members: Array, to_means: Array) -> float:
    """A set's share in the restrictions is the identity, less its pull on the families' means."""
    families = members.shape[1]
    products = (to_means.T[:, :, None] * members[:, None, :]).reshape(len(members), -1)
    pulls = sets.sums(products).reshape(-1, families, families)
    sizes = np.bincount(sets.codes)
    traces = np.einsum("sii->s", pulls)
    return sets.of_shares(rank, sizes - traces, sizes - 2 * traces + np.einsum("sij,sji->s", pulls, pulls))
