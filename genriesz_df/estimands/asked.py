"""Which design a call is of, and which options it uses, in the terms of the table of what is supported."""

from __future__ import annotations

from contextlib import suppress
from types import NoneType

from ..core.errors import GRRError
from ..frames.sources import is_partitioned
from ..generators import SQ, Bregman
from ..keywords.checks import AUTO
from ..keywords.support import OPTIONS, check_options
from .call import Call


def check_supported(call: Call, design: str | None = None) -> None:
    """Only the data show whether a panel is staggered, so its `design` is named, and checked, once they have."""
    written = dict.fromkeys(("classifier", "riesz_learner"), call.options.riesz.keyword)
    written["tuned"] = "riesz_lam='cv'" if call.options["riesz_lam"] == "cv" else "outcome_lam='cv'"
    asked = {option: written.get(option, OPTIONS[option]) for option, is_used in _options(call).items() if is_used}
    if design is None and _design(call) == "did_panel":
        with suppress(GRRError):
            return check_options("staggered_panel", asked)
    check_options(design or _design(call), asked)


def _design(call: Call) -> str:
    function = call.specification.function
    if function != "did":
        return "calibrate" if function == "rake" else function
    given = {name for name, value in call.specification.keywords.items() if value is not None and value is not False}
    shape = "panel" if "unit" in given else "sections"
    if "switchers" in given:
        return "switchers"
    if "pre" in given:
        return "did_wide"
    if "eligible" in given:
        return f"triple_{shape}"
    return "staggered_sections" if "cohort" in given and shape == "sections" else f"did_{shape}"


def _options(call: Call) -> dict[str, object]:
    options = call.options
    method = options["riesz_method"]
    outcome = options.outcome
    has_outcome = bool(call.outcomes)
    return {
        "fixed_effects": call.formula.fixed_effects,
        "outcomes": len(call.formula.outcomes) > 1,
        "weights": options["weights"] is not None,
        "cluster": len(options.clusters) == 1,
        "two_way": len(options.clusters) == 2,
        "survey": options["survey_strata"] is not None,
        "by": options["by"] is not None,
        "indicator": options["missing"] == "indicator",
        "reweight": options["missing"] == "reweight",
        "drop": options["overlap"] == "drop",
        "extrapolate": options["overlap"] == "extrapolate",
        "trim": options["trim"],
        "target": call.specification.keywords.get("target") is not None,
        "generator": not isinstance(options["generator"], (SQ, Bregman, NoneType)),
        "basis": options.uses.bases,
        "interact": options["interact"] is False,
        "max_smd": options["max_smd"] is not None,
        "logit": method == "logit",
        "matching": not options.riesz.additive_scores,
        "classifier": not isinstance(method, str) and options.riesz.needs_arms,
        "riesz_learner": not isinstance(method, str) and not options.riesz.needs_arms,
        "link": isinstance(options["outcome_model"], str) and options["outcome_model"] in ("logit", "poisson"),
        "outcome_learner": outcome is not None and outcome.is_flexible,
        "penalty": any(options[name] not in (AUTO, "cv", 0) for name in ("riesz_lam", "outcome_lam")),
        "tuned": "cv" in (options["riesz_lam"], options["outcome_lam"]),
        "outcome_terms": isinstance(options["outcome_basis"], str),
        "no_outcome_model": has_outcome and outcome is None,
        "estimator": outcome is not None and options.estimator != "ARW",
        "repeats": options["repeats"] > 1,
        "cross_fit": options.cross_fit,
        "sample": options["inference"] == "sample",
        "dask": is_partitioned(call.data),
    }
