"""The keywords that every estimator takes: their types, defaults and documentation, defined once."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict, TypeVar, cast

from .core.errors import GRRError, suggestion
from .generators import Generator
from .solvers.newton import Limits

F = TypeVar("F", bound=Callable[..., Any])


class WeightKeywords(TypedDict, total=False):
    """The keywords that shape the weights."""

    generator: Literal["sq", "ukl", "bkl", "bp", "pu"] | Generator | None
    basis: Any
    interact: bool | str
    riesz_method: Literal["bregman", "logit", "nn_matching"]
    neighbors: int
    riesz_penalty: str
    riesz_lam: float | Literal["auto", "cv"]
    max_smd: float | None
    cross_fit: bool | Literal["auto"]
    folds: Any
    cluster: Any
    weights: Any
    by: Any
    missing: Literal["drop", "raise", "indicator"]
    overlap: Literal["raise", "drop"]
    trim: tuple[float, float] | None
    seed: int
    max_iter: int
    tol: float
    n_jobs: int | None
    progress: bool | None


class Keywords(WeightKeywords, total=False):
    """Those, and the keywords of the outcome model and the standard errors."""

    outcome_model: Any
    outcome_basis: Any
    outcome_penalty: str
    outcome_lam: float | Literal["auto", "cv"]
    estimator: Literal["ra", "rw", "arw", "tmle"] | None
    repeats: int
    cov_type: Literal["HC0", "HC1", "HC2", "HC3", "CRV1", "CRV3", "cluster"] | None
    cov_kwds: Mapping[str, Any] | None


_KEYWORDS: dict[str, tuple[Any, str]] = {
    "generator": (
        None,
        "'ukl' by default, and 'sq' where the weights have no known sign. Also 'bkl', 'bp', 'pu', "
        "or grr.UKL(), grr.BKL(), grr.BP(), grr.PU(), grr.Bregman(g).",
    ),
    "basis": (
        None,
        "Features built on the formula's columns: 'auto', grr.Polynomial(), grr.RandomFourier(), "
        "grr.Nystroem(), grr.ForestLeaves(), grr.Catchment(), grr.TorchEmbedding(net), a scikit-learn "
        "transformer, or a function of an array.",
    ),
    "interact": (True, "Whether each term also enters times the treatment; or a string of the terms that do."),
    "riesz_method": ("bregman", "'logit' fits the propensity by maximum likelihood; 'nn_matching' matches."),
    "neighbors": (1, "Matches for each row, with riesz_method='nn_matching'."),
    "riesz_penalty": ("l2", "The weights' penalty: 'l1', 'l1.5', 'l2', or any order from 1 up."),
    "riesz_lam": (
        "auto",
        "Its strength, in standard deviations, or 'cv'. 'auto' is 0 for formula and polynomial "
        "bases, and 'cv' for the others.",
    ),
    "max_smd": (None, "Approximate balance: every standardised mean difference stays within this."),
    "outcome_model": (
        None,
        "'linear' by default (a stack of models with basis='auto'). Also 'logit', 'poisson', "
        "a scikit-learn estimator, or 'none' for weighting alone.",
    ),
    "outcome_basis": (None, "A string of terms, or a basis, for the outcome model. By default the weights' own."),
    "outcome_penalty": ("l2", "As riesz_penalty, for the outcome model."),
    "outcome_lam": ("auto", "As riesz_lam, for the outcome model."),
    "estimator": (None, "The headline: 'arw' by default, 'ra', 'rw' or 'tmle'. All four are reported."),
    "cross_fit": ("auto", "'auto' cross-fits with learners and flexible bases, or if folds or repeats is changed."),
    "folds": (5, "The number of folds, or a column of fold labels."),
    "repeats": (1, "The number of splits, combined by their median."),
    "cluster": (None, "A column's name, an array, or two names."),
    "cov_type": (None, "'HC0' to 'HC3', 'CRV1' or 'CRV3'. By default 'HC3'; 'CRV3' with one cluster, 'CRV1' with two."),
    "cov_kwds": (None, "statsmodels' spelling of cluster: cov_type='cluster', cov_kwds={'groups': ...}."),
    "weights": (None, "Sampling weights: a column's name or an array."),
    "by": (None, "A column: one effect for each of its groups, balanced within the group."),
    "missing": ("drop", "'drop' or 'raise'; 'indicator' fills a covariate's gaps and adds a dummy."),
    "overlap": ("raise", "'drop' leaves out the categories that lack an arm."),
    "trim": (None, "(low, high): keep the rows whose logit propensity lies within, then fit."),
    "seed": (0, "For folds, random features and learners. The same call gives the same result."),
    "max_iter": (Limits.max_iter, "The most Newton steps for each fit."),
    "tol": (Limits.tol, "The largest imbalance, in standard deviations, that counts as converged."),
    "n_jobs": (None, "Threads for folds and row blocks; -1 for all cores. By default, blocks use as many as BLAS may."),
    "progress": (None, "Whether to draw a progress bar. By default it appears on long work."),
}

DEFAULTS = {name: default for name, (default, _) in _KEYWORDS.items()}

_OTHER_PROGRAMS = {
    "random_state": "seed",
    "n_folds": "folds",
    "n_rep": "repeats",
    "vcov": "cov_type",
    "vce": "cov_type",
    "sample_weight": "weights",
    "groups": "cluster",
    "df": "data",
}


class KeywordError(GRRError, TypeError):
    """A keyword that the function does not take."""


def with_keywords(shared: type) -> Callable[[F], F]:
    """Show a function's `**keywords` to help(), and answer a misspelt one with the nearest."""
    names = [name for name in _KEYWORDS if name in shared.__annotations__]

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        own = list(signature.parameters.values())[:-1]
        known = [parameter.name for parameter in own] + names

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in known:
                    hint = "" if name in _KEYWORDS else suggestion(_OTHER_PROGRAMS.get(name, name), known)
                    hint = " Select the rows first, as in data.query(...)." if name == "subset" else hint
                    raise KeywordError(
                        f"grr.{function.__name__} has no keyword "
                        f"{name!r}.{hint or f' See help(grr.{function.__name__}).'}"
                    )
            return function(*arguments, **keywords)

        added = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name]) for name in names]
        checked.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        described = "\n".join(f"{name}\n    {_KEYWORDS[name][1]}" for name in names)
        checked.__doc__ = f"{inspect.getdoc(function)}\n\nOther Parameters\n----------------\n{described}"
        return cast(F, checked)

    return decorate
