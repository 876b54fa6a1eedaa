"""From a public call to its finished studies, one for each outcome."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..core.errors import GRRError, user_frame
from ..core.matrices import Array
from ..frames.sources import as_frame, is_partitioned
from ..notices.log import Log
from .functionals import arms_effect, complier_effect, marginal_effect, policy_effect, user_functional
from .did.designs import difference_in_differences
from ..engine.options import Options, read_options
from .call import Call, Outcome


@dataclass(frozen=True)
class _Kind:
    study: Callable[..., Outcome]
    has_arms: bool = True
    takes_partitions: bool = False
    has_outcome: bool = True


KINDS = {
    **{name: _Kind(partial(arms_effect, estimand=name), takes_partitions=True) for name in ("ate", "att", "atc")},
    "balance": _Kind(arms_effect, has_outcome=False),
    "did": _Kind(difference_in_differences),
    "late": _Kind(complier_effect),
    "ame": _Kind(marginal_effect, has_arms=False, takes_partitions=True),
    "functional": _Kind(user_functional, has_arms=False),
    "policy_effect": _Kind(policy_effect, has_arms=False),
}


@dataclass(frozen=True)
class Request:
    """A public call, less its data. `own` holds the function's own keywords."""

    function: str
    formula: str
    own: dict[str, Any]
    keywords: dict[str, Any]
    outcome: int = 0


@dataclass(frozen=True)
class Finished:
    request: Request
    outcome: Outcome
    options: Options
    log: Log


def callers_scope() -> Mapping[str, Any]:
    frame = user_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def run_all(request: Request, data: Any) -> list[Finished]:
    if isinstance(data, str) and not isinstance(request.formula, str):
        raise GRRError(f"The formula comes first and the data second: grr.{request.function}('y ~ d | x', data).")
    call = _call(request, data)
    outcomes = len(call.parsed(call.reader()).outcomes)
    requests = [replace(request, outcome=number) for number in range(max(1, outcomes))]
    return [_finish(one, call if not one.outcome else _call(one, call.data)) for one in requests]


def run_without(request: Request, data: Any, terms: Sequence[str], rows: Array) -> Finished:
    """The same study on the same rows, less some covariates."""
    keywords = request.keywords | {"trim": None, "progress": False}
    return _finish(request, replace(_call(replace(request, keywords=keywords), data), without=terms, rows=rows))


def _call(request: Request, data: Any) -> Call:
    kind, log = KINDS[request.function], Log()
    keywords = request.keywords if kind.has_outcome else request.keywords | {"outcome_model": "none"}
    options = read_options(keywords, kind.has_arms, kind.has_arms or request.own.get("sign") is not None, log)
    partitioned = kind.takes_partitions and is_partitioned(data)
    if partitioned:
        options = replace(options, settings=replace(options.settings, jobs=1))  # Dask runs the partitions side by side
    outcome = request.outcome if kind.has_outcome else None
    return Call(
        request.formula, data if partitioned else as_frame(data), callers_scope(), options, log, outcome, partitioned
    )


def _finish(request: Request, call: Call) -> Finished:
    try:
        return Finished(request, KINDS[request.function].study(call, **request.own), call.options, call.log)
    except GRRError as error:
        if call.log.warnings:  # they often hold the cause
            error.args = (
                "\n".join([str(error), "Warnings before this:", *(f"  - {one}" for one in call.log.warnings)]),
            )
        raise
    finally:
        call.options.settings.progress.close()
