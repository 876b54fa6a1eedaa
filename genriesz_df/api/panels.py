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
    eligible: Any = None,
    switchers: bool = False,
    comparison: Literal["never", "not_yet"] | None = None,
    base_period: Literal["universal", "varying"] = "universal",
    anticipation: int = 0,
    control: Any = None,
    treated: Any = None,
    **keywords: Unpack[Keywords],
) -> Results:
    """Difference in differences, for the treated.

    Give `unit` and `time` for a long panel, `pre` (the earlier outcome) for a wide one, or `time` alone for
    repeated cross-sections. More than two periods give an effect for each cohort and period, which `aggregate`
    averages. Cohorts come from `cohort`, a column of first treated periods, or in a panel from a treatment that
    switches on. `eligible`, beside `cohort`, makes it a triple difference. `switchers=True` takes doses, and
    treatments that switch off.

    `comparison` chooses the controls: by default the never treated, and for switchers those that have not yet changed.
    `base_period` says whether earlier periods are compared with the last untreated one or each with the one before.
    Effects may start `anticipation` periods early.
    """
    if comparison is None:
        comparison = "not_yet" if switchers else "never"
    design: dict[str, Any] = {"comparison": comparison, "base_period": base_period, "anticipation": anticipation}
    design |= {"eligible": eligible, "switchers": switchers}
    own = {"unit": unit, "time": time, "pre": pre, "cohort": cohort, "control": control, "treated": treated}
    return estimate("did", formula, data, keywords, **own, **design)
