"""The engine's one entry."""

from __future__ import annotations

from dataclasses import replace

from ..core.errors import ConvergenceError, GRRError
from ..learners.infeasibility import Infeasible
from ..learners.weights.unweighted import Unweighted
from ..notices.log import Log
from ..notices.overlap import RegressionAlone
from ..record.record import Record
from .options import Options
from .records import fit_stage
from .restrictions import restrict
from .scoring import counts_models_as_fixed
from .stage import Stage
from .ways_out import explained


def estimate(stage: Stage, options: Options) -> list[Record]:
    """A record for each of the stage's responses, after any restriction of its rows."""
    log = Log()
    try:
        sample, account = restrict(stage.sample, stage.functional.target, options, log)
        records = _fit(replace(stage, sample=sample), options, log)
    except GRRError as error:
        error.cautions = (*log.cautions, *error.cautions)
        raise
    return [replace(record, notices=(*log.notices, *record.notices), account=account) for record in records]


def _fit(stage: Stage, options: Options, log: Log) -> list[Record]:
    needs_no_weights = options.estimator == "RA" and not counts_models_as_fixed(options)
    try:
        return fit_stage(stage, options, log)
    except Infeasible as failure:
        error = explained(failure, stage, options)
        if not needs_no_weights:
            raise error from None
        log.tell(RegressionAlone(tuple(error.terms)))
    except ConvergenceError:
        if not needs_no_weights:
            raise
        log.tell(RegressionAlone(()))  # if the outcome model was at fault, it fails again
    return fit_stage(stage, replace(options, riesz=Unweighted()), log)
