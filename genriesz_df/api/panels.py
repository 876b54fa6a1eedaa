"""Difference in differences."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

from ..keywords import Keywords, with_keywords
from .calls import estimate

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ..results.results import Results


@with_keywords(Keywords)
def did(
    formula: str,
    data: Any,
    *,
    unit: Any = None,
    time: Any = None,
    pre: str | Sequence[str] | None = None,
    cohort: Any = None,
    comparison: Literal["never", "not_yet"] = "never",
    base_period: Literal["universal", "varying"] = "universal",
    anticipation: int = 0,
    control: Any = None,
    treated: Any = None,
    **keywords: Unpack[Keywords],
) -> Results:
    """Difference in differences, for the treated.

    Give `unit` and `time` for a long panel, `pre` (the earlier outcome) for a wide one, or `time` alone for
    repeated cross-sections. A long panel of more than two periods gives an effect for each cohort and period,
    which `aggregate` averages. Cohorts come from a treatment that switches on, or from `cohort`, a column of first
    treated periods. `comparison` chooses the controls; `base_period` says whether earlier periods are compared with
    the last untreated one or each with the one before; effects may start `anticipation` periods early.
    """
    design = {"comparison": comparison, "base_period": base_period, "anticipation": anticipation}
    own = {"unit": unit, "time": time, "pre": pre, "cohort": cohort, "control": control, "treated": treated}
    return estimate("did", formula, data, keywords, **own, **design)
