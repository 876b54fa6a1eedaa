"""For the estimands whose outcome model cannot make up for weights that do not exist."""

from __future__ import annotations

from ..core.errors import GRRError
from ..engine.options import Options


def without_extrapolation(options: Options, what: str) -> Options:
    """The default then raises, however little is out of reach."""
    if options["overlap"] == "extrapolate":
        raise GRRError(
            f"{what} does not take overlap='extrapolate'. Leave it out: if the arms do not overlap, the error lists "
            "the ways out."
        )
    return options.with_keywords(overlap="raise") if options["overlap"] == "auto" else options
