"""The members of a result that go back to its data: a randomisation test, and the compliers' means."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .. import messages
from ..core.notices import issue
from ..record.holders import RecordHolder
from ..record.record import Record, used_positions
from ..record.review import reviewed

if TYPE_CHECKING:
    from typing_extensions import Self


class Experiment(RecordHolder):
    def randomization_test(self, data: Any, reps: int = 1999, seed: int = 0) -> pd.DataFrame:
        """Each effect's p-value under the null of no effect on anyone. `data` is the frame of the fit.

        The treatment, the instrument or the cohorts are redrawn within the levels of the first fixed effect, by cluster
        if clusters were treated whole. The statistic is the t statistic of the outcome less its least-squares fit on
        the covariates. Where there are no more assignments than `reps`, each is used once.
        """
        from ..estimands.randomization.run import randomization_test

        return randomization_test(self._record, data, reps, seed)

    def compliers(self, terms: str, data: Any = None) -> Self:
        """A result with the compliers' mean of each term, as in 'age + C(region)'. `data` is the frame of the fit.

        `tidy()` and `summary()` show the sample's mean beside it.
        """
        from ..estimands.again import same_call
        from ..estimands.run import read_call, run_quietly

        record = self._record
        record.require_support("compliers")
        call, again = same_call(record, data, "compliers()")
        again.require_support("compliers")  # a file's call need not be what its description says
        keywords = call.specification.keywords | {"terms": terms}
        # The refit has vetted any terms that came from a file, and the new ones are the user's own.
        specification = replace(call.specification, function="compliers", keywords=keywords, is_trusted=True)
        means = run_quietly(read_call(specification, call.data))
        if lost := means.account.missing.incomplete - record.account.missing.incomplete:
            means = replace(means, notices=(*means.notices, messages.complier_rows_dropped(lost)))
        means = _with_errors_of(record, means)
        for notice in means.cautions:
            if notice not in again.cautions:
                issue(notice)
        return type(self)(means)


def _with_errors_of(late: Record, means: Record) -> Record:
    """The headline and the covariance may have been changed since the call."""
    assert late.covariance is not None
    used = used_positions(means.fits, late.covariance.size)
    clusterings = tuple(
        replace(way, count=len(np.unique(way.codes[used])))
        for way in late.covariance.clusterings
        if way.codes is not None
    )
    covariance = replace(late.covariance, clusterings=clusterings)
    return reviewed(replace(means, estimator=late.estimator, covariance=covariance))
