"""The shared keywords, checked and resolved."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..bases import Basis, as_basis
from ..core.checks import check_count
from ..core.errors import GRRError, choose, suggestion
from ..core.progress import Progress
from ..learners.auto import AutoBasis, AutoRegressor
from ..learners.outcomes.glm import LINKS
from ..estimation.settings import Settings, Shrinkage
from ..generators import NAMED, Generator
from ..core.checks import check_number
from ..keywords import DEFAULTS
from ..notices.log import Log
from ..scikit import check_outcome_model
from ..solvers.newton import Limits

COV_TYPES = ("HC0", "HC1", "HC2", "HC3", "CRV1", "CRV3")
ESTIMATORS = ("ra", "rw", "arw", "tmle")
MATCHING_HAS_NO_CLUSTERS = (
    "Matching's variance is not a sum over rows, so it cannot be clustered. Use riesz_method='bregman' or 'logit' "
    "with cluster=."
)


@dataclass(frozen=True)
class Options:
    """`clusters`, `weights`, `fold` and `by` are as the user gave them: names or arrays."""

    settings: Settings
    estimator: str
    cov_type: str
    interact: bool | str
    outcome_terms: str | None
    clusters: tuple[Any, ...]
    weights: Any
    fold: Any
    by: Any
    missing: str
    drops_categories: bool
    trim: tuple[float, float] | None


def read_options(keywords: Mapping[str, Any], has_arms: bool, signed: bool, log: Log) -> Options:
    given = DEFAULTS | dict(keywords)
    settings = _settings(given, signed, log)
    if "folds" in keywords and _is_auto(given["cross_fit"]) and not settings.cross_fit:
        log.warn("folds= alone does not turn on cross-fitting for a formula or a polynomial. Add cross_fit=True.")
    cov_type, clusters = read_covariance(given["cov_type"], given["cluster"], given["cov_kwds"])
    settings = replace(settings, jackknifes_clusters=cov_type == "CRV3")
    estimator = "rw" if settings.outcome_model is None else "arw"
    if given["estimator"] is not None:
        estimator = choose("estimator", given["estimator"], ESTIMATORS)
    if settings.outcome_model is None and estimator != "rw":
        raise GRRError(f"estimator={estimator!r} needs an outcome model, and outcome_model='none' gives RW alone.")
    if isinstance(given["interact"], (list, tuple)) and all(isinstance(term, str) for term in given["interact"]):
        given["interact"] = " + ".join(given["interact"]) or False
    if isinstance(given["by"], (list, tuple)) and len(given["by"]) <= 5:
        raise GRRError("by= takes one column. For two, combine them: by=data['a'].astype(str) + data['b'].astype(str).")
    interact = given["interact"] if isinstance(given["interact"], str) else _flag("interact", given["interact"])
    options = Options(
        settings,
        estimator.upper(),
        cov_type,
        interact,
        given["outcome_basis"] if _is_terms(given["outcome_basis"]) else None,
        clusters,
        given["weights"],
        None if isinstance(given["folds"], Real) else given["folds"],
        given["by"],
        choose("missing", given["missing"], ("drop", "raise", "indicator")),
        choose("overlap", given["overlap"], ("raise", "drop")) == "drop",
        _trim(given["trim"]),
    )
    _check_combinations(options, given, has_arms, log)
    return options


def read_covariance(cov_type: Any, cluster: Any, cov_kwds: Any = None) -> tuple[str, tuple[Any, ...]]:
    if cov_kwds is not None:
        if not isinstance(cov_kwds, Mapping) or set(cov_kwds) != {"groups"} or cluster is not None:
            raise GRRError("cov_kwds= takes only {'groups': ...}, and in place of cluster=. Use cluster= alone.")
        cluster = cov_kwds["groups"]
    clusters = _ways(cluster)
    if cov_type is None:
        return ("HC3", "CRV3", "CRV1")[len(clusters)], clusters
    if str(cov_type).lower() in ("robust", "hetero"):
        raise GRRError(
            f"cov_type={cov_type!r} is not known, and every type here is robust. Stata's teffects has 'HC0', its "
            "regress, robust has 'HC1', and the default is 'HC3'."
        )
    cov_type = choose("cov_type", cov_type, (*COV_TYPES, "cluster")).replace("cluster", "CRV1")
    if cov_type.startswith("CRV") and not clusters:
        raise GRRError(f"cov_type={cov_type!r} needs clusters. Pass cluster=, the name of a column.")
    if cov_type.startswith("HC") and clusters:
        raise GRRError(f"cov_type={cov_type!r} would ignore cluster=. Use 'CRV3' or 'CRV1', or leave out cluster=.")
    if cov_type == "CRV3" and len(clusters) == 2:
        raise GRRError("Two-way clustering has only cov_type='CRV1'. Use that, or one cluster.")
    return cov_type, clusters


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


def _settings(given: dict[str, Any], signed: bool, log: Log) -> Settings:
    basis = _basis("basis", given["basis"])
    model = _outcome_model(given["outcome_model"], isinstance(basis, AutoBasis) or _is_auto(given["outcome_basis"]))
    has_learner = not (model is None or isinstance(model, str))
    if given["outcome_basis"] is None:
        outcome_basis = None if has_learner or model is None else basis
    elif isinstance(given["outcome_basis"], str) and (has_learner or _is_terms(given["outcome_basis"])):
        outcome_basis = None
    else:
        outcome_basis = _basis("outcome_basis", given["outcome_basis"])
    for name in ("neighbors", "repeats", "max_iter"):
        check_count(name, given[name])
    check_count("seed", given["seed"], least=0)
    check_number("tol", given["tol"])
    if given["tol"] > 1e-3:
        raise GRRError(f"tol={given['tol']!r} would accept a fit that is far from its optimum. Use 1e-3 or less.")
    if given["max_smd"] is not None:
        check_number("max_smd", given["max_smd"])
    if hasattr(given["folds"], "split") and not isinstance(given["folds"], str):
        raise GRRError(
            f"folds= takes a number or a column of fold labels, not a {type(given['folds']).__name__}. Drawn folds are "
            "already stratified by treatment, and keep clusters whole."
        )
    counts_folds = isinstance(given["folds"], Real)
    if counts_folds:
        check_count("folds", given["folds"], least=2)
    jobs = given["n_jobs"]
    if jobs is not None and (not isinstance(jobs, Integral) or jobs == 0):
        raise GRRError(f"n_jobs={jobs!r} must be a number of threads, or -1 for all cores.")
    flexible = has_learner or any(one is not None and one._flexible for one in (basis, outcome_basis))
    asks_for_folds = not counts_folds or given["folds"] != DEFAULTS["folds"] or given["repeats"] > 1
    cross_fit = flexible or asks_for_folds if _is_auto(given["cross_fit"]) else _flag("cross_fit", given["cross_fit"])
    if not cross_fit and (has_learner or any(one is not None and one._supervised for one in (basis, outcome_basis))):
        log.warn(
            "With cross_fit=False, a learner or a learnt basis is judged on the rows it was trained on, so the "
            "estimate may be biased and its standard error too small."
        )
    return Settings(
        _generator(given["generator"], signed),
        choose("riesz_method", given["riesz_method"], ("bregman", "logit", "nn_matching")),
        given["neighbors"],
        basis,
        outcome_basis,
        model,
        _shrinkage("riesz", given, basis, log),
        _shrinkage("outcome", given, outcome_basis, log),
        given["max_smd"],
        cross_fit,
        given["folds"] if counts_folds else DEFAULTS["folds"],
        given["repeats"],
        given["seed"],
        Limits(given["max_iter"], given["tol"]),
        given["n_jobs"],
        Progress(None if given["progress"] is None else _flag("progress", given["progress"])),
    )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.lower() == "auto"


def _is_terms(value: Any) -> bool:
    return isinstance(value, str) and not _is_auto(value)


def _flag(keyword: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        other = {"interact": ", or a string of terms", "cross_fit": ", or 'auto'"}.get(keyword, "")
        raise GRRError(f"{keyword}={value!r} must be True or False{other}.")
    return bool(value)


def _generator(value: Any, signed: bool) -> Generator:
    if value is None:
        return NAMED["ukl" if signed else "sq"]
    if isinstance(value, type) and issubclass(value, Generator):
        raise GRRError(f"generator= got the class {value.__name__}. Pass an instance: grr.{value.__name__}().")
    return value if isinstance(value, Generator) else NAMED[choose("generator", value, NAMED)]


def _basis(keyword: str, value: Any) -> Basis | None:
    if isinstance(value, str) and not _is_auto(value):
        classes = ("Polynomial", "RandomFourier", "Nystroem", "ForestLeaves", "Catchment")
        raise GRRError(
            f"{keyword}={value!r} is not known.{suggestion(value, ['auto', *(f'grr.{name}()' for name in classes)])} "
            "Use 'auto' or an object such as grr.Polynomial(2); terms go in the formula."
        )
    return None if value is None else AutoBasis() if isinstance(value, str) else as_basis(keyword, value)


def _outcome_model(value: Any, automatic: bool) -> Any:
    if value is None:
        return AutoRegressor() if automatic else "linear"
    if isinstance(value, str):
        name = choose("outcome_model", value, (*LINKS, "none"))
        return None if name == "none" else name
    check_outcome_model(value)
    return value


def _shrinkage(model: str, given: dict[str, Any], basis: Basis | None, log: Log) -> Shrinkage:
    penalty, lam = given[f"{model}_penalty"], given[f"{model}_lam"]
    found = re.fullmatch(r"[lL](\d+(?:\.\d+)?)", penalty) if isinstance(penalty, str) else None
    if found is None or float(found[1]) < 1:
        hint = {"lasso": " Did you mean 'l1'?", "ridge": " Did you mean 'l2'?"}.get(str(penalty).lower(), "")
        raise GRRError(
            f"{model}_penalty={penalty!r} is not known.{hint} Use 'l1', 'l1.5', 'l2', or any order from 1 up."
        )
    if not isinstance(lam, str):
        check_number(f"{model}_lam", lam, zero_allowed=True)
        return Shrinkage(float(lam), float(found[1]))
    tuned = choose(f"{model}_lam", lam, ("auto", "cv")) == "cv" or (basis is not None and basis._flexible)
    if not tuned and float(found[1]) != 2 and given["max_smd"] is None:
        log.warn(f"{model}_penalty={penalty!r} has no effect while λ is zero. Give {model}_lam= a number, or 'cv'.")
    return Shrinkage(None if tuned else 0.0, float(found[1]))


def _trim(value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    bounds = (value, 1 - value) if isinstance(value, float) else value
    is_pair = isinstance(bounds, (tuple, list)) and len(bounds) == 2 and all(isinstance(end, Real) for end in bounds)
    if not (is_pair and 0 <= bounds[0] < bounds[1] <= 1):
        raise GRRError(f"trim={value!r} must be the lowest and highest propensity to keep, such as (0.01, 0.99).")
    return float(bounds[0]), float(bounds[1])


def _check_combinations(options: Options, given: dict[str, Any], has_arms: bool, log: Log) -> None:
    settings = options.settings
    method, matching = settings.riesz_method, settings.riesz_method == "nn_matching"
    for_arms = {
        f"riesz_method={method!r}": method != "bregman",
        "max_smd=": settings.max_smd is not None,
        "trim=": options.trim is not None,
        "overlap='drop'": options.drops_categories,
    }
    for keyword, used in for_arms.items():
        if used and not has_arms:
            raise GRRError(
                f"{keyword} compares arms, and this estimand has none. Leave it out; riesz_lam= relaxes the balance."
            )
    if settings.max_smd and not _is_auto(given["riesz_lam"]):
        raise GRRError("max_smd= sets the penalty itself. Leave out riesz_lam=.")
    if settings.max_smd and (settings.basis is not None or method != "bregman"):
        raise GRRError(
            "max_smd= bounds the formula's own columns under riesz_method='bregman'. With a basis or another method, "
            "use riesz_lam=."
        )
    if matching and (settings.basis is not None or settings.riesz.lam != 0):
        raise GRRError(
            "Matching is on the formula's columns, with no penalty. Leave out basis= and riesz_lam=; outcome_basis= "
            "still shapes the bias correction."
        )
    if matching and options.clusters:
        raise GRRError(MATCHING_HAS_NO_CLUSTERS)
    if not matching and settings.neighbors != 1:
        raise GRRError("neighbors= is for riesz_method='nn_matching'. Set that too.")
    if not settings.cross_fit and (settings.repeats > 1 or options.fold is not None):
        raise GRRError("repeats= and a column of folds= need cross-fitting. Leave them out, or cross_fit=False.")
    if settings.repeats > 1 and options.fold is not None:
        raise GRRError("repeats= draws new folds, and folds= fixes them. Give one of the two.")
    if settings.has_learner and not _is_auto(given["outcome_lam"]):
        raise GRRError("outcome_lam= is for the linear, logit and Poisson models. Set a learner's penalty on it.")
    if method != "bregman" and given["generator"] is not None:
        log.warn(f"generator= has no effect with riesz_method={method!r}.")
    if settings.max_smd and settings.cross_fit:
        log.warn("With cross-fitting, max_smd= holds in each training fold, and the held-out weights may exceed it.")


def check_partitioned(options: Options) -> None:
    settings = options.settings
    unsupported = {
        "basis=": settings.basis or settings.outcome_basis,
        "a learner as outcome_model=": settings.has_learner,
        "cross_fit=, folds= or repeats=": settings.cross_fit,
        "riesz_lam='cv'": settings.riesz.lam is None,
        "outcome_lam='cv'": settings.outcome.lam is None,
        "riesz_method='nn_matching'": settings.riesz_method == "nn_matching",
        "two-way cluster=": len(options.clusters) > 1,
        "by=": options.by is not None,
        "missing='indicator'": options.missing == "indicator",
        "overlap='drop'": options.drops_categories,
        "trim=": options.trim,
    }
    for keyword, used in unsupported.items():
        if used:
            raise GRRError(f"A Dask frame does not support {keyword}. Leave it out, or pass data.compute().")
