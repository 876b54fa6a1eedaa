"""Event studies in one table that do not measure the same thing."""

from __future__ import annotations

from ..core.notices import warning


@warning()
def unlike_reference_periods(column: int, other_column: int, event: float) -> str:
    """Two columns, numbered from 1, of which only one has an estimate at `event`."""
    return (
        f"Only one of columns ({column}) and ({other_column}) has an effect at event time "
        f"{event:g}, so their event times are measured from different periods. Give i() the ref= that "
        "grr.did leaves out under base_period='universal'."
    )
