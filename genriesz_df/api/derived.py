"""Beyond one average: several fits at once, and effects sorted by their prediction."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..core.errors import GRRError
from ..keywords import Keywords, with_keywords
from .calls import estimate

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ..results.results import Results


def combine(results: Mapping[str, Results], data: Any = None) -> Results:
    """One result with the joint covariance of fits on the same frame, as in combine({'short': a, 'long': b}).

    The effects are named `d[short]` and `d[long]`. Fits on parts of one frame need that frame as `data`.
    """
    from ..record.combination import combined
    from ..record.holders import RecordHolder, record_of
    from ..results.results import Results

    if not isinstance(results, Mapping) or len(results) < 2:
        raise GRRError("grr.combine takes a dict of two results or more, as in {'short': a, 'long': b}.")
    for label, result in results.items():
        if not isinstance(result, RecordHolder):
            way_out = " Pick one of its outcomes." if isinstance(result, Mapping) else ""
            raise GRRError(f"{label!r} is a {type(result).__name__}, and not a result of genriesz_df.{way_out}")
    records = {str(label): record_of(result) for label, result in results.items()}
    if len(records) < len(results) or "" in records:
        raise GRRError("Each result needs a label of its own, which is not empty.")
    return Results(combined(records, data))


@with_keywords(Keywords)
def sorted_effects(
    formula: str, data: Any, *, groups: int = 5, control: Any = None, treated: Any = None, **keywords: Unpack[Keywords]
) -> Results:
    """The average effect in each of `groups` equal groups of predicted effect, and the top less the bottom.

    Each fold is ranked by the outcome model trained on the earlier folds alone, so the first fold only trains.
    """
    return estimate("sorted_effects", formula, data, keywords, groups=groups, control=control, treated=treated)
