"""The members of a result of grr.ols or grr.iv."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.errors import AbsentError
from ..postestimation.instruments import overidentification_tests, reduced_form, stage_records
from ..record.record import RecordHolder

if TYPE_CHECKING:
    from typing_extensions import Self


class RegressionMethods(RecordHolder):
    @property
    def coefficients(self) -> pd.DataFrame:
        """`tidy()` of the treatments, and then of the covariates and the intercept."""
        record = self._record
        record.require_support("coefficients")
        record.require_own_effects("coefficients")
        tables = ["effects", *["covariates"] * ("covariates" in record.further)]
        return pd.concat([record.inference(table).tidy() for table in tables])

    @property
    def rsquared(self) -> Any:
        """The R² of least squares, fixed effects included; with `by`, a Series of them."""
        return self._share_explained("r_squared", "rsquared belongs to a result of grr.ols.")

    @property
    def rsquared_within(self) -> Any:
        """The R² of the terms, for what the fixed effects leave of the outcome."""
        return self._share_explained("within_r_squared", "rsquared_within belongs to grr.ols with fixed effects.")

    @property
    def reduced_form(self) -> pd.DataFrame:
        """Each instrument's effect on the outcome."""
        return reduced_form(self._record)

    @property
    def stages(self) -> dict[str, Self]:
        """The first stage, the reduced form, OLS and this result, on the same rows and by title, for `grr.table`."""
        return {title: type(self)(record) for title, record in stage_records(self._record).items()}

    def overidentification_test(self) -> Any:
        """Hansen's J, that all instruments give one effect; under classical errors, Sargan's. With `by`, a dict."""
        tests = overidentification_tests(self._record)
        return tests if self._record.groups else tests[""]

    def _share_explained(self, name: str, absent: str) -> Any:
        record = self._record
        shares = pd.Series({fit.group: getattr(fit.regression, name, np.nan) for fit in record.fits}, name=name)
        if record.derivation is not None and record.derivation.method == "stages":
            record.require_own_effects("R²")
        if not record.is_regression or shares.isna().any():
            raise AbsentError(absent)
        return shares if len(shares) > 1 or record.groups else float(shares.iloc[0])
