"""A result's call, made again on the frame of its fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..core.errors import DataError, GRRError
from ..core.notices import Log
from ..record.record import Record
from .call import Call
from .run import read_call, run_quietly


def same_call(record: Record, data: Any, purpose: str) -> tuple[Call, Record]:
    """The call and its record. Only a refit shows that the covariates and the keywords' columns are as they were."""
    row_map = record.rows_in_memory(purpose)
    if record.specification is None:
        raise GRRError(f"{purpose} reads the call, and this result was saved without the call's functions. Fit again.")
    call = read_call(record.specification, row_map.verified(data, f"to {purpose}"))
    again = run_quietly(call)
    if again.effects.names != record.effects.names:
        raise GRRError(
            f"This result has other effects than its call gives on data=. Use {purpose} on the result of that call, "
            "with the frame as it was."
        )
    estimator = again.estimator if again.estimator in record.effects.by_estimator else record.estimator
    old, new = (one.effects.by_estimator[estimator][0].values for one in (record, again))
    if not np.allclose(new, old, rtol=1e-9, atol=1e-4 * again.inference().errors):
        raise DataError(
            "data= does not give the same fit again, so a covariate, a keyword's column or a variable of the formula "
            "has changed. Pass the frame as it was, or fit again."
        )
    return replace(call, log=Log()), again
