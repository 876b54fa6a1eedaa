"""Effects along an axis: the dose of a treatment, or the quantiles of the outcome."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

from ..keywords import Keywords, with_keywords
from .calls import estimate

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ..results.results import Results


@with_keywords(Keywords)
def dose_response(
    formula: str, data: Any, *, at: float | Iterable[float] | None = None, **keywords: Unpack[Keywords]
) -> Results:
    """The mean outcome if everyone had each level of a continuous treatment.

    `at` holds values of the treatment's column; by default, up to 20 from its 5th to its 95th percentile. Unless a
    term such as bs(p, df=5) bends the treatment, a natural spline does.
    """
    return estimate("dose_response", formula, data, keywords, at=_plain(at))


@with_keywords(Keywords)
def qte(
    formula: str,
    data: Any,
    *,
    q: float | Iterable[float] = (0.25, 0.5, 0.75),
    estimand: Literal["ate", "att", "atc"] = "ate",
    control: Any = None,
    treated: Any = None,
    **keywords: Unpack[Keywords],
) -> Results:
    """Quantile treatment effects: the arms' quantiles `q` of the outcome, less the control's.

    `estimand` names the population: everyone, the treated or the controls. `control` and `treated` are as in `ate`.
    """
    return estimate("qte", formula, data, keywords, q=_plain(q), estimand=estimand, control=control, treated=treated)


def _plain(values: Any) -> Any:
    """A list, since the call is kept with the result, and a generator can be read only once."""
    values = values.tolist() if hasattr(values, "tolist") else values
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else values
