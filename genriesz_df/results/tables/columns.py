"""What a table needs of a fit, whichever package made it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import GRRError
from ..results import Results
from ..weighting import Weighting
from .samples import compared_arms, target_arm, trimming

STATISTICS = ["estimate", "se", "t", "p", "low", "high"]


@dataclass(frozen=True)
class Column:
    """`terms` has a row for each term, and `facts` the footer's entries. Only our own fits name their treatment."""

    outcome: str
    terms: pd.DataFrame
    facts: dict[str, Any]
    treatment: str | None = None
    levels: tuple[str, ...] = field(default=())  # the treatment's, with the control first


def flatten(results: Any, title: Any = None) -> Iterator[tuple[Any, Any]]:
    """Each fit with its title: the outermost dictionary key above it, if any."""
    from ..collection import ResultSet

    if isinstance(results, ResultSet):
        results = list(results.values())
    elif _package(results) == "pyfixest" and hasattr(results, "to_list"):
        results = results.to_list()
    if isinstance(results, Mapping):
        for key, part in results.items():
            yield from flatten(part, key if title is None else f"{title}: {key}")
    elif isinstance(results, (list, tuple, Iterator, type({}.values()))):
        for part in results:
            yield from flatten(part, title)
    else:
        yield title, results


def _package(fit: Any) -> str:
    modules = {kind.__module__.partition(".")[0] for kind in type(fit).__mro__}
    return next((name for name in ("pyfixest", "linearmodels") if name in modules), "")


def read(fit: Any, alpha: float) -> Column:
    if isinstance(fit, Results):
        return _ours(fit, alpha)
    if isinstance(fit, Weighting):
        raise GRRError("grr.balance has no outcome, so it has no estimate for grr.table. Use grr.balance_table.")
    if _package(fit) == "pyfixest" and hasattr(fit, "coef"):
        return _pyfixest(fit, alpha)
    if _package(fit) == "linearmodels" and hasattr(getattr(fit, "model", None), "dependent"):
        return _linearmodels(fit, alpha)
    if all(hasattr(fit, name) for name in ("margeff", "margeff_options", "results")):
        return _margins(fit, alpha)
    if all(hasattr(fit, name) for name in ("params", "bse", "tvalues", "pvalues", "conf_int", "model")):
        return _statsmodels(fit, alpha)
    way_out = "Call its fit() first." if hasattr(fit, "fit") else "Pass one, or a list or a dictionary of them."
    raise GRRError(
        f"grr.table takes single-equation results of genriesz_df, statsmodels, linearmodels and pyfixest, and was "
        f"given a {type(fit).__name__}. {way_out}"
    )


def _terms(names: Any, *statistics: Any) -> pd.DataFrame:
    values = np.column_stack([np.asarray(statistic, dtype=float) for statistic in statistics])
    return pd.DataFrame(values, index=[str(name) for name in names], columns=STATISTICS)


def is_panel(result: Weighting) -> bool:
    """Whether the result counts units, each of several rows."""
    row_map = result._record.row_map
    return row_map is not None and row_map.owner is not None


def _ours(result: Results, alpha: float) -> Column:
    description, study = result._record.description, result._record.study
    ways = result._sampling.clusterings
    trimmed = trimming(result)
    facts = {
        "estimand": description.estimand + ", trimmed" * bool(trimmed),
        "trimming": trimmed,
        "target_arm": target_arm(result),
        "several_arms": len(compared_arms(result)) > 1,
        "sampling_weights": bool(description.sampling_weights),
        "estimator": result._estimator,
        "generator": description.generator,
        "outcome_model": description.outcome_model,
        # A LATE's arms are the instrument's, and a DID's means are of changes.
        "control_mean": result._control_mean if description.estimand in ("ATE", "ATT", "ATC") else None,
        "nobs": int(result.sample.sum()) if is_panel(result) else result.nobs,
        "units": result.nobs if is_panel(result) else None,
        "clusters": [way.count for way in ways],
        "smd": result._largest_smd("after"),
        "cov_type": result.cov_type,
        "clustered_by": [way.name for way in ways],
        "first_stage_f": None if study.stages is None else float(result.first_stage["f_statistic"].min()),
        **_sizes(result),
    }
    levels = tuple(arm.removeprefix(f"{description.treatment}=") for arm in description.arms)
    terms = _terms(
        result.params.index, result.params, result.bse, result.tvalues, result.pvalues, result.conf_int(alpha)
    )
    return Column(description.outcome, terms, facts, description.treatment, levels)


def _sizes(result: Results) -> dict[str, Any]:
    """Effective sizes add up over groups and compared arms, but not over a staggered design's cells."""
    record, arms = result._record, result._arms
    pieces, treated = record.study.pieces, "treated_units" if is_panel(result) else "treated"
    if record.study.timing is not None:
        after = [piece for piece, cell in zip(pieces, record.study.timing.cells) if cell.event >= 0]
        rows = [block.rows for piece in after or pieces for block in piece.fit.blocks.collect()]
        return {treated: len(np.unique(np.concatenate([own.position[own.side == 1] for own in rows])))}
    if not record.description.arms:
        return {"ess": float(arms["ess"].sum())}
    # Repeated cross-sections list the arms once for each period.
    is_control = np.arange(len(arms)) % len(record.description.arms) == 0
    is_treated = np.concatenate([piece.contrasts.any(axis=0) for piece in pieces]) & ~is_control
    return {
        treated: int(arms["rows"][is_treated].sum()) if record.study.stages is None else None,
        "ess_treated": float(arms["ess"][is_treated].sum()),
        "ess_control": float(arms["ess"][is_control].sum()),
    }


def _counts(groups: Any) -> list[int]:
    """The clusters in each way."""
    return [] if groups is None else pd.DataFrame(np.asarray(groups)).nunique().tolist()


def _statsmodels(fit: Any, alpha: float) -> Column:
    if np.ndim(fit.params) != 1:
        raise GRRError(f"A {type(fit.model).__name__} fit has several equations, and a column of grr.table holds one.")
    names = fit.params.index if isinstance(fit.params, pd.Series) else fit.model.data.param_names
    cov_type, outcome = getattr(fit, "cov_type", None), fit.model.endog_names
    if type(fit.model).__name__ == "QuantReg":  # which says 'nonrobust' whatever it computed
        cov_type = None
    groups = fit.cov_kwds.get("groups") if cov_type == "cluster" else None
    facts = {
        "estimator": type(fit.model).__name__,
        "nobs": int(fit.nobs) if hasattr(fit, "nobs") else None,
        "clusters": _counts(np.column_stack(groups) if isinstance(groups, tuple) else groups),
        "cov_type": {"nonrobust": "classical", "cluster": "clustered"}.get(str(cov_type), cov_type),
        "r2": getattr(fit, "rsquared", None),
    }
    terms = _terms(names, fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int(alpha=alpha))
    return Column(outcome if isinstance(outcome, str) else ", ".join(outcome), terms, facts)


def _margins(margins: Any, alpha: float) -> Column:
    """What statsmodels' get_margeff() returns."""
    column, method, at = _statsmodels(margins.results, alpha), *map(margins.margeff_options.get, ("method", "at"))
    if np.ndim(margins.margeff) != 1:
        raise GRRError("These marginal effects are for each row, and have no standard errors. Use at='overall'.")
    frame = margins.summary_frame(alpha=alpha)
    what = {"dydx": "Marginal effect", "eyex": "Elasticity"}.get(method, f"Semi-elasticity ({method})")
    estimand = f"{what} at {at}" if at != "overall" else "AME" if method == "dydx" else f"Mean {what.lower()}"
    return replace(column, terms=_terms(frame.index, frame), facts=column.facts | {"estimand": estimand})


def _linearmodels(fit: Any, alpha: float) -> Column:
    dependent = fit.model.dependent
    cov_type = str(getattr(fit, "cov_type", None) or getattr(fit, "_cov_type", "")).lower()
    groups = getattr(fit, "cov_config", {}).get("clusters")
    if groups is None and cov_type == "clustered":  # a panel's are kept only by its covariance estimator
        groups = getattr(getattr(getattr(fit, "_deferred_cov", None), "__self__", None), "_clusters", None)
    facts = {
        "estimator": getattr(fit, "method", None) or getattr(fit, "name", None),
        "nobs": int(fit.nobs),
        "clusters": _counts(groups),
        "cov_type": "classical" if cov_type == "unadjusted" else cov_type,
        "fixed_effects": getattr(fit, "included_effects", None),
        "r2": fit.rsquared,
    }
    terms = _terms(fit.params.index, fit.params, fit.std_errors, fit.tstats, fit.pvalues, fit.conf_int(level=1 - alpha))
    return Column(str((dependent.vars if hasattr(dependent, "vars") else dependent.cols)[0]), terms, facts)


def _pyfixest(fit: Any, alpha: float) -> Column:
    ways = list(fit._clustervar or []) if getattr(fit, "_is_clustered", False) else []
    least_squares = "2SLS" if fit._is_iv else "WLS" if getattr(fit, "_has_weights", False) else "OLS"
    methods = {"feols": least_squares, "fepois": "Poisson", "feglm-logit": "Logit", "feglm-probit": "Probit"}
    data = getattr(fit, "_data", None)
    # With two ways, pyfixest may keep only the smaller count.
    counts = _counts(data[ways]) if len(ways) > 1 and data is not None else [int(min(fit._G))] if ways else []
    facts = {
        "estimator": methods.get(fit._method, fit._method),
        "nobs": int(fit._N),
        "clusters": counts,
        "cov_type": "classical" if fit._vcov_type_detail == "iid" else fit._vcov_type_detail,
        "clustered_by": ways,
        "fixed_effects": [name.strip() for name in fit._fixef.split("+")] if fit._fixef else None,
        "r2": getattr(fit, "_r2", None),
    }
    terms = _terms(fit.coef().index, fit.coef(), fit.se(), fit.tstat(), fit.pvalue(), fit.confint(alpha=alpha))
    return Column(str(fit._depvar), terms, facts)
