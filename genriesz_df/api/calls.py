"""From a public function's arguments to its result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def estimate(function: str, formula: str, data: Any, keywords: Mapping[str, Any], **own: Any) -> Any:
    """A `Results`, or a `ResultSet` if the formula has several outcomes."""
    # The engine and statsmodels load with the first call, not with the package.
    from ..estimands.run import run
    from ..record.description import Specification
    from ..results.results import result_of

    records = run(Specification(function, formula, own | dict(keywords)), data)
    return result_of(records, is_family=len(records) > 1)
