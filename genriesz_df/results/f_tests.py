"""A joint test in the form of statsmodels' `f_test`."""

from __future__ import annotations

from typing import Any

import numpy as np


def as_f_test(wald: Any) -> Any:
    """χ² on q degrees of freedom is q times F on (q, ∞)."""
    from statsmodels.stats.contrast import ContrastResults

    if wald.distribution == "F":
        return wald
    restrictions = wald.df_denom
    test = ContrastResults(F=wald.statistic / restrictions, df_num=restrictions, df_denom=np.inf)
    test.pvalue = wald.pvalue  # scipy's F distribution has no infinite denominator
    return test
