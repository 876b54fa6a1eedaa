"""Which kind of standard error `cov_type`, `cluster` and `cov_kwds` ask for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..core.errors import GRRError, choose
from .clustered import CRV1, CRV3
from .covariance import HC1, HC2, HC3, Covariance
from .crv2 import CRV2

COVARIANCES: dict[str, type[Covariance]] = {kind.name: kind for kind in (Covariance, HC1, HC2, HC3, CRV1, CRV2, CRV3)}
MATCHING_HAS_NO_CLUSTERS = (
    "Matching's variance is not a sum over rows, so it cannot be clustered. Use riesz_method='bregman' or 'logit' "
    "with cluster=."
)


def read_covariance(
    cov_type: Any, cluster: Any, cov_kwds: Any = None, has_fixed_effects: bool = False
) -> tuple[str, tuple[Any, ...]]:
    if cov_kwds is not None:
        if not isinstance(cov_kwds, Mapping) or set(cov_kwds) != {"groups"} or cluster is not None:
            raise GRRError("cov_kwds= takes only {'groups': ...}, and in place of cluster=. Use cluster= alone.")
        cluster = cov_kwds["groups"]
    clusters = _ways(cluster)
    if cov_type is None:
        # A level's effect gives its few rows or clusters a high leverage, for which the jackknife overcorrects.
        return (("HC2", "CRV2", "CRV1") if has_fixed_effects else ("HC3", "CRV3", "CRV1"))[len(clusters)], clusters
    if str(cov_type).lower() in ("robust", "hetero"):
        raise GRRError(
            f"cov_type={cov_type!r} is not known, and every type here is robust. Stata's teffects has 'HC0', its "
            "regress, robust has 'HC1', and the default is 'HC3'."
        )
    cov_type = choose("cov_type", cov_type, (*COVARIANCES, "cluster")).replace("cluster", "CRV1")
    if cov_type.startswith("CRV") and not clusters:
        raise GRRError(f"cov_type={cov_type!r} needs clusters. Pass cluster=, the name of a column.")
    if cov_type.startswith("HC") and clusters:
        raise GRRError(f"cov_type={cov_type!r} would ignore cluster=. Use 'CRV3' or 'CRV1', or leave out cluster=.")
    if cov_type in ("CRV2", "CRV3") and len(clusters) == 2:
        raise GRRError("Two-way clustering has only cov_type='CRV1'. Use that, or one cluster.")
    return cov_type, clusters


def check_sample_inference(is_matched: bool) -> None:
    if is_matched:
        raise GRRError(
            "Matching's variance is for the population alone. Use riesz_method='bregman' with inference='sample'."
        )


def _ways(cluster: Any) -> tuple[Any, ...]:
    if cluster is None:
        return ()
    ways: tuple[Any, ...] = (cluster,)
    if isinstance(cluster, (list, tuple)) and 0 < len(cluster) <= 3:
        ways = tuple(cluster)
    elif getattr(cluster, "ndim", 1) == 2:
        ways = (
            tuple(cluster.iloc[:, way] for way in range(cluster.shape[1]))
            if hasattr(cluster, "iloc")
            else tuple(cluster.T)
        )
    if len(ways) > 2:
        raise GRRError(f"cluster= takes one or two ways of clustering, and got {len(ways)}.")
    return ways
