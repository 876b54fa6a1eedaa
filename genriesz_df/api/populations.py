"""Means in a population other than the data's."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..keywords import Keywords, with_keywords
from .calls import estimate

if TYPE_CHECKING:
    from typing_extensions import Unpack


@with_keywords(Keywords)
def calibrate(
    formula: str,
    data: Any,
    *,
    target: Any,
    target_weights: Any = None,
    target_known: bool | None = None,
    **keywords: Unpack[Keywords],
) -> Any:
    """The mean outcome in a target population, from 'outcome ~ terms'. From '~ terms', the raking weights alone.

    `target` is a frame that holds the covariates, with its sampling weights in `target_weights`; or a dict of the
    terms' known means, as in {'age': 41.2, 'C(region)': {'north': 0.4, 'south': 0.6}}. The result is a `Results`, or
    without an outcome a `Weighting`. `target_known=True` says that the frame is the whole population, as a census
    table is, and no sample of it.
    """
    has_outcome = not isinstance(formula, str) or ("~" in formula and not formula.lstrip().startswith("~"))
    function = "calibrate" if has_outcome else "rake"
    return estimate(
        function, formula, data, keywords, target=target, target_weights=target_weights, target_known=target_known
    )
