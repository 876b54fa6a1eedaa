"""A fit of pyfixest as a column."""

from __future__ import annotations

from typing import Any

from ....core.errors import GRRError
from ..fit_column import FitColumn, term_frame
from .event_times import event_times
from .facts import cluster_counts

_ESTIMATORS = {
    "fepois": "Poisson",
    "feglm-logit": "Logit",
    "feglm-probit": "Probit",
    "feglm-gaussian": "Gaussian GLM",
    "quantreg_fn": "QuantReg",
    "quantreg_pfn": "QuantReg",
}
_ERRORS = {"iid": "classical", "nid": "robust", "NW": "Newey-West", "DK": "Driscoll-Kraay"}


def read_pyfixest(fit: Any, alpha: float) -> FitColumn:
    if not len(fit.coef()):
        raise GRRError(f"The pyfixest fit of {fit._depvar} has no coefficient to show. Give it a regressor.")
    ways = list(fit._clustervar or []) if getattr(fit, "_is_clustered", False) else []
    has_weights = bool(getattr(fit, "_has_weights", False))
    least_squares = "2SLS" if fit._is_iv else "WLS" if has_weights else "OLS"
    facts = {
        "estimator": least_squares if fit._method == "feols" else _ESTIMATORS.get(fit._method, fit._method),
        "sampling_weights": has_weights,
        "nobs": int(fit._N),
        "clusters": _clusters(fit, ways),
        "cov_type": _errors(fit),
        "clustered_by": ways,
        "fixed_effects": [name.strip() for name in fit._fixef.split("+")] if fit._fixef else None,
        "r2": getattr(fit, "_r2", None),
    }
    terms = term_frame(fit.coef().index, fit.coef(), fit.se(), fit.tstat(), fit.pvalue(), fit.confint(alpha=alpha))
    return FitColumn(
        outcome=str(fit._depvar),
        terms=terms,
        facts=facts,
        event_times=event_times(fit, terms.index),
        first_stage_f=lambda: _first_stage_f(fit),
    )


def _first_stage_f(fit: Any) -> float | None:
    """None too if the errors were changed after the fit, which leaves the first stage with the old ones."""
    stage = getattr(fit, "_model_1st_stage", None)
    kinds = [(getattr(one, "_vcov_type_detail", None), getattr(one, "_clustervar", None)) for one in (fit, stage)]
    return getattr(fit, "_f_stat_1st_stage", None) if kinds[0] == kinds[1] else None


def _errors(fit: Any) -> str:
    kind = fit._vcov_type_detail
    if kind not in ("hetero", "HC1"):
        return str(_ERRORS.get(kind, kind))
    if fit._method.startswith("quantreg"):
        return "robust"
    corrections = getattr(fit, "_ssc_dict", {})
    return "HC1" if corrections.get("k_adj", corrections.get("adj", True)) else "robust"


def _clusters(fit: Any, ways: list[str]) -> list[int]:
    if len(ways) < 2:
        return [int(min(fit._G))] if ways else []
    # With two ways, pyfixest may keep only the smaller count. A lean fit has no data to count the other in.
    data = getattr(fit, "_data", None)
    return cluster_counts(data[ways]) if data is not None and set(ways) <= set(data.columns) else []
