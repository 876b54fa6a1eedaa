"""Estimands that are the mean of one functional: an average derivative, a policy's effect, or the user's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..core.errors import GRRError
from ..data.formula.expressions import Expression
from ..engine import Stage
from ..functionals import Derivative, Functional, Traced, policy_functional
from ..functionals.base import Target
from ..functionals.traced import Replayed
from ..record.record import Description, Record
from .call import Call
from .finishing import finish
from .groups import by_groups


def marginal_effect(call: Call) -> list[Record]:
    has_learner = any(learner.is_flexible for learner in call.options.learners)
    return _mean_of(call, "AME", lambda treatment: Derivative(wide=has_learner))


def user_functional(call: Call, m: Any = None, sign: Any = None, traces: Any = None) -> list[Record]:
    if traces is not None:
        return _mean_of(call, "Functional", lambda treatment: Replayed(traces, Target(signed=sign is not None)))
    if not callable(m) or not (sign is None or callable(sign)):
        raise GRRError("m= and sign= must be functions, such as m=lambda df, gamma: gamma(df.assign(d=1)) - gamma(df).")
    return _mean_of(call, "Functional", lambda treatment: Traced(m, sign, call.reader))


def policy_effect(call: Call, policy: Any = None, traces: Any = None) -> list[Record]:
    if traces is not None:
        return _mean_of(call, "Policy effect", lambda treatment: Replayed(traces, Target(signed=False)))
    return _mean_of(
        call, "Policy effect", lambda treatment: Traced(policy_functional(policy, treatment), None, call.reader)
    )


def _mean_of(call: Call, title: str, functional_of: Callable[[Expression], Functional]) -> list[Record]:
    sample, dropped = call.cross_section(call.select(discrete=False), discrete=False)
    treatment = sample.model.treatment
    stage = Stage(sample, functional_of(treatment), (treatment.label,))
    records = finish(call, by_groups(call, stage), Description(title), sample.model, dropped)
    if isinstance(traced := stage.functional, Traced):  # the call that a result keeps holds no function
        keywords = {
            name: value for name, value in call.specification.keywords.items() if name not in ("m", "policy", "sign")
        }
        keywords |= {"traces": traced.traces} | ({} if traced.sign is None else {"sign": True})
        return [
            replace(one, specification=one.specification and replace(one.specification, keywords=keywords))
            for one in records
        ]
    return records
