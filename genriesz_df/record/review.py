"""The checks that depend on which estimator is the headline, and on how its standard error is computed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import messages
from ..core.errors import GRRError
from ..core.notices import Notice
from ..inference.intervals import Inference
from .group_clusters import review_group_clusters
from .leverage import review_leverage
from .record import Record
from .subgroups import review_subgroups
from .support import review_support

WEAK_FIRST_STAGE = 10


def reviewed(record: Record) -> Record:
    """The record with its standard errors computed, and with the warnings that go with them."""
    if record.covariance is not None and record.covariance.of_sample:
        _check_has_sample_errors(record)
    if record.has_rows:
        reviews = (review_support, review_group_clusters, review_subgroups, review_leverage)
        notices = tuple(notice for review in reviews for notice in review(record))
        record = replace(record, covariance_notices=notices)
    if not np.isfinite(_checked_inference(record).errors).all():
        raise GRRError("The standard error overflows. Rescale the outcome and the sampling weights.")
    finished = replace(record, headline_notices=tuple(_review_headline(record)))
    finished.inferences.update(record.inferences)
    return finished


def _check_has_sample_errors(record: Record) -> None:
    """A title names every estimand behind a contrast or a combination."""
    for estimand in ("Decomposition", "Mediation"):
        if estimand in record.title:
            raise GRRError(
                f"The parts of a {estimand.lower()} have errors for the population only. Leave out inference=."
            )


def _defers_covariance(record: Record) -> bool:
    """The cells' covariance grows with their square, and no aggregate needs it. Only two-way clusters can fault it."""
    assert record.covariance is not None
    reports_cells = record.timing is not None and record.aggregation is None and record.derivation is None
    return reports_cells and len(record.covariance.clusterings) < 2


def _checked_inference(record: Record) -> Inference:
    """Where the covariance waits, the sum of the treated cells meets its errors, from scores that aggregates reuse."""
    if not _defers_covariance(record):
        return record.inference()
    assert record.covariance is not None and record.timing is not None
    for part in record.headline[0].loadings or ():
        record.covariance.factor(part.source)  # which refuses a cell that is too small for it
    is_treated = np.array([[cell.lead <= 0 for cell in record.timing.cells]], dtype=float)
    sums = [split.linear(["sum"], is_treated if is_treated.any() else 1 - is_treated) for split in record.headline]
    return Inference.of(sums, record.covariance)


def _review_headline(record: Record) -> Iterator[Notice]:
    estimator = record.estimator
    has_own_error = record.effects.by_estimator[estimator][0].loadings is not None
    if not has_own_error or (estimator == "RW" and record.fits[0].is_cross_fitted):
        yield messages.cross_fitted_headline(estimator, has_own_error, bool(record.description.cross_fitting))
    elif estimator in ("RA", "RW") and _is_penalised(record, outcome_model=estimator == "RA"):
        yield messages.penalised_headline(estimator)
    if not _defers_covariance(record) and record.inference().was_indefinite:
        yield messages.indefinite_covariance()
    if any(record.scales):
        yield messages.on_log_scale()
    if record.stages is not None:
        stages = record.inference("stages")
        for name, statistic in zip(stages.names[1::2], stages.statistics[1::2]):
            if not statistic**2 >= WEAK_FIRST_STAGE:
                yield messages.weak_first_stage(name, float(statistic**2))


def _is_penalised(record: Record, outcome_model: bool) -> bool:
    models = (model for fit in record.fits for model in fit.models)
    return any(model.lam > 0 for model in models if model.is_outcome_model == outcome_model)
