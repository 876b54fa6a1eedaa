"""The shared keywords in each public function's signature and help."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ..core.errors import GRRError, suggestion
from .shared import DEFAULTS, KEYWORDS

F = TypeVar("F", bound=Callable[..., Any])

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

_ADVICE = {
    "target": " Only grr.ate and grr.calibrate take another population.",
    "subset": " Select the rows first, as in data.query(...).",
    "strata": (
        " For the strata that a survey was drawn in, use survey_strata=. For those that an experiment was randomised "
        "in, use the formula's third part, as in 'y ~ d | x | stratum'."
    ),
}


class KeywordError(GRRError, TypeError):
    """A keyword that the function does not take."""


def with_keywords(shared: type) -> Callable[[F], F]:
    """Show a function's `**keywords` to help(), and answer a misspelt one with the nearest."""
    names = [name for name in KEYWORDS if name in shared.__annotations__]

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        own = list(signature.parameters.values())[:-1]
        known = [parameter.name for parameter in own] + names

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in known:
                    hint = "" if name in KEYWORDS else suggestion(_OTHER_PROGRAMS.get(name, name), known)
                    hint = _ADVICE.get(name, hint)
                    raise KeywordError(
                        f"grr.{function.__name__} has no keyword "
                        f"{name!r}.{hint or f' See help(grr.{function.__name__}).'}"
                    )
            return function(*arguments, **keywords)

        added = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name]) for name in names]
        checked.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        described = "\n".join(f"{name}\n    {KEYWORDS[name].help}" for name in names)
        checked.__doc__ = f"{inspect.getdoc(function)}\n\nOther Parameters\n----------------\n{described}"
        return cast(F, checked)

    return decorate
