"""From a result and its frame to a randomisation test of each effect."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ...core.checks import check_count
from ...core.errors import GRRError
from ...core.progress import bar_after_fit
from ...keywords import DEFAULTS
from ...record.description import Specification
from ...record.record import Record
from ..again import same_call
from ..run import ESTIMANDS
from .arms import redrawn_instrument, redrawn_treatment
from .cohorts import redrawn_cohorts
from .study import Study

# Any other keyword may change what was assigned, or which rows are compared.
_OF_DESIGN = "control treated instrument unit time pre cohort comparison base_period anticipation cluster weights by"
_OF_ESTIMATOR = (
    "generator basis interact riesz_method neighbors riesz_penalty riesz_lam max_smd cross_fit folds missing overlap "
    "seed max_iter tol n_jobs progress outcome_model outcome_basis outcome_penalty outcome_lam estimator repeats "
    "cov_type cov_kwds inference"
)
_KNOWN_KEYWORDS = frozenset(f"{_OF_DESIGN} {_OF_ESTIMATOR}".split())


def randomization_test(record: Record, data: Any, reps: int, seed: int) -> pd.DataFrame:
    check_count("reps", reps, least=19)
    check_count("seed", seed, least=0)
    if record.specification is not None:
        _check_call(record.specification)
    with bar_after_fit("Drawing", record.asked_progress):
        return _redrawn(record, data, reps, seed)


def _redrawn(record: Record, data: Any, reps: int, seed: int) -> pd.DataFrame:
    call, again = same_call(record, data, "randomization_test()")
    assert record.covariance is not None and again.covariance is not None
    study = Study(record, call, (*record.covariance.clusterings, *again.covariance.clusterings), reps, seed)
    function = call.specification.function
    if function == "late":
        frames = redrawn_instrument(study)
    elif function == "did" and study.keyword("pre") is None:
        frames = redrawn_cohorts(study)
    else:
        frames = redrawn_treatment(study, ESTIMANDS[function].paired(call))
    return record.inference().tidy()[["estimate"]].join(pd.concat(frames))


def _check_call(specification: Specification) -> None:
    for name, value in specification.keywords.items():
        is_default = value is None or value is False or (isinstance(value, (str, int)) and value == DEFAULTS.get(name))
        if name not in _KNOWN_KEYWORDS and not is_default:
            raise GRRError(
                f"randomization_test() does not cover a fit with {name}=, which changes the rows that are compared. "
                "Fit without it, or use bootstrap()."
            )
