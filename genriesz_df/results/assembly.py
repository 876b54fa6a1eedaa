"""From finished studies to the objects that the user gets."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.errors import ConvergenceError, warn
from ..estimation.auto import AutoRegressor
from ..estimation.settings import Settings
from ..inference.clusters import ClusterSupport
from ..inference.covariance import Clustering, Sampling
from ..studies.run import Finished
from .collection import ResultSet
from .per_row import used_positions
from .record import Description, Record
from .results import Results
from .weighting import Weighting

_GENERATORS = {"sq": "linear", "ukl": "entropy", "bkl": "binary KL", "bp": "power", "pu": "bounded", "custom": "custom"}


def assemble(finished: list[Finished]) -> Any:
    results = [_result(one) for one in finished]
    messages = [result._warnings for result in results]
    for result, own in zip(results, messages):
        for message in own:
            if not all(message in others for others in messages):
                warn(f"For {result._record.description.outcome}: {message}")
            elif result is results[0]:
                warn(message)
    return results[0] if len(results) == 1 else ResultSet(results)


def _result(finished: Finished) -> Any:
    outcome, options = finished.outcome, finished.options
    record = Record(
        outcome.study, _describe(finished), outcome.ledger, finished.log.dropped, outcome.row_map, finished.request
    )
    if outcome.model.outcome is None:
        return Weighting(record)
    if options.estimator not in outcome.study.effects.by_estimator:
        raise ConvergenceError("TMLE's fluctuation did not converge, so there is no estimate. Use estimator='arw'.")
    clusterings = tuple(
        Clustering(name.rstrip("="), codes, ClusterSupport.of(outcome.study.pieces[0].fit, None).total)
        if codes is None
        else Clustering(name.rstrip("="), codes, int(np.count_nonzero(np.bincount(codes[used_positions(record)]))))
        for name, codes in outcome.clusters.items()
    )
    size = 0 if outcome.row_map is None else outcome.row_map.size
    return Results._checked(record, options.estimator, Sampling(options.cov_type, size, clusterings))


def _describe(finished: Finished) -> Description:
    outcome, options = finished.outcome, finished.options
    settings, model = options.settings, outcome.model
    generator = {
        "bregman": settings.generator._label(),
        "logit": "logit",
        "nn_matching": f"matching({settings.neighbors})",
    }[settings.riesz_method]
    learner = settings.outcome_model
    folds = "given folds" if options.fold is not None else f"{settings.folds} folds"
    return Description(
        outcome.title,
        " ".join(finished.request.formula.split()),
        "" if model.outcome is None else model.outcome.label,
        model.treatment.label,
        outcome.arms,
        generator,
        _weighting(settings),
        "" if settings.basis is None else settings.basis._label(),
        "none" if learner is None else learner if isinstance(learner, str) else _learner_name(learner),
        (folds + (f", {settings.repeats} repeats" if settings.repeats > 1 else "")) if settings.cross_fit else "",
        "" if options.weights is None else options.weights if isinstance(options.weights, str) else "given",
        tuple(finished.log.warnings),
        (*finished.log.notes, *_identities(finished)),
        tuple(sorted(finished.log.restrictions)),
        dict(finished.log.filled),
    )


def _learner_name(learner: Any) -> str:
    return "stacked learners" if isinstance(learner, AutoRegressor) else type(learner).__name__


def _weighting(settings: Settings) -> str:
    if settings.riesz_method == "nn_matching":
        return f"matching, {settings.neighbors} nearest"
    if settings.riesz_method == "logit":
        return "logit propensity"
    generator, shrinkage = settings.generator, settings.riesz
    if settings.max_smd is not None:
        balance = f"SMD within {settings.max_smd:g}"
    elif shrinkage.lam == 0:
        balance = "exact balance"
    else:
        balance = f"l{shrinkage.order:g} penalty " + ("by CV" if shrinkage.lam is None else f"{shrinkage.lam:g}")
    return f"{_GENERATORS[generator._name]} ({generator._label()}), {balance}"


def _identities(finished: Finished) -> list[str]:
    """Estimators that agree by construction, which would otherwise look like a fault."""
    options, model = finished.options, finished.outcome.model
    settings, target = options.settings, finished.outcome.study.pieces[0].fit.target
    exact = (
        settings.riesz_method == "bregman" and settings.riesz.lam == 0 and not (settings.max_smd or settings.cross_fit)
    )
    same_terms = model.outcome_terms is None and settings.outcome_basis is settings.basis
    is_linear, notes = settings.generator._name == "sq", []
    if exact and same_terms and settings.outcome_model == "linear":
        pooled = (target.population is not None or len(target.arms) > 2) and any(term.shared for term in model.terms)
        equal = "RA, RW and ARW" if is_linear and settings.outcome.lam == 0 and not pooled else "RW and ARW"
        notes.append(
            f"{equal} are equal by construction: the weights balance exactly the terms of the linear outcome model."
        )
    unmatched = any(term.shared and not model.mentions_treatment(term) for term in model.terms)
    if unmatched and target.arms and target.population is None and settings.riesz_method == "bregman":
        notes.append(
            "On terms that are not interacted, the arms match each other, and not necessarily the whole sample."
        )
        if (
            exact
            and is_linear
            and options.interact is False
            and len(target.arms) == 2
            and finished.outcome.title == "ATE"
        ):
            notes.append("This is the OLS coefficient: where effects vary, a differently weighted effect than the ATE.")
    return notes
