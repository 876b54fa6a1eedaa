"""Whether each subgroup with an estimate of its own has rows and clusters enough, in every arm."""

from __future__ import annotations

from collections.abc import Hashable
from functools import reduce

import numpy as np

from .. import messages
from ..core.errors import DataError, GRRError, counted
from ..core.matrices import Array
from ..core.notices import Notice
from .fit import Fit
from .record import Record
from .support import FEW_EFFECTIVE_CLUSTERS


def has_small_levels(record: Record) -> bool:
    """Whether the standard errors measure some noise across the levels of a category or a fixed effect."""
    covariance = record.covariance
    assert covariance is not None
    sources = [fit.scores for fit in record.fits if fit.scores is not None]
    return any(levels.mended.any() for source in sources for levels in covariance.small_levels(source))


def _check_has_errors(record: Record) -> None:
    assert record.covariance is not None
    if record.covariance.of_sample:
        raise GRRError("A projection's standard errors are for the population. Leave out inference='sample'.")
    if has_small_levels(record):
        raise GRRError(
            "Some levels of the fit's categories or fixed effects are too small to show their own noise, and a "
            "projection's standard errors cannot allow for that. Merge the small levels, or fit with by=."
        )


def review_subgroups(record: Record) -> list[Notice]:
    """Refuse an arm with one row or one cluster in a subgroup, and warn of the thinnest if it has few."""
    derivation = record.derivation
    if derivation is not None and derivation.is_projected:
        _check_has_errors(record)
    # A combination's fits have other arms than the subgroups of its members.
    if derivation is None or derivation.members or not derivation.subgroups:
        return []
    assert record.covariance is not None
    size = record.covariance.size
    units = {f"{way.name} cluster": way.codes for way in record.covariance.clusterings if way.codes is not None}
    found = []
    # A staggered design's cells are pooled, so a unit counts as treated if it is so in any of its group's.
    pools: dict[Hashable, list[Fit]] = {}
    for place, fit in enumerate(record.fits):
        pools.setdefault(place if record.timing is None else fit.group, []).append(fit)
    for fit, *others in pools.values():
        arms = reduce(np.maximum, (_arm_by_position(one, size) for one in (fit, *others)))
        for label, positions in derivation.subgroups.items():
            for place, arm in enumerate(fit.target.arms or ("an outcome",)):
                own = positions[arms[positions] == place]
                subgroup = ", ".join(filter(None, (label, fit.group)))
                if not fit.target.arms or fit.contrasts[:, place].any():
                    counts = {what: len(np.unique(codes[own])) for what, codes in units.items()}
                    counts = counts or {"unit" if record.is_panel else "row": len(own)}
                    found += [messages.thin_subgroup(subgroup, arm, count, what) for what, count in counts.items()]
    thinnest = min(found, key=lambda notice: notice["count"])
    subgroup, arm, count, what = (thinnest[name] for name in ("subgroup", "arm", "count", "what"))
    if count < 2:
        raise DataError(
            f"There is no standard error, because {subgroup} has {counted(count, what)} with {arm}. Use fewer, larger "
            "groups."
        )
    return [thinnest] if count < FEW_EFFECTIVE_CLUSTERS else []


def _arm_by_position(fit: Fit, size: int) -> Array:
    arms = np.full(size, -1)
    for rows in fit.held_rows():
        arms[rows.position] = rows.side if fit.target.arms else 0
    return arms
