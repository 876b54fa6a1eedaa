"""A table's columns, from our results and from other packages' fits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...core.errors import GRRError
from ...results.results import Results
from ...results.weighting import Weighting
from .column import Column, term_frame
from .foreign import package_of, read_foreign
from .samples import compared_arms, target_arm, trimming


def flatten(results: Any, title: Any = None) -> Iterator[tuple[Any, Any]]:
    """Each fit with its title: the outermost dictionary key above it, if any."""
    from ...results.collection import ResultSet

    if isinstance(results, ResultSet):
        results = list(results.values())
    elif package_of(results) == "pyfixest" and hasattr(results, "to_list"):
        results = results.to_list()
    if isinstance(results, Mapping):
        for key, part in results.items():
            yield from flatten(part, key if title is None else f"{title}: {key}")
    elif isinstance(results, (list, tuple, Iterator, type({}.values()))):
        for part in results:
            yield from flatten(part, title)
    else:
        yield title, results


def read(fit: Any, alpha: float) -> Column:
    if isinstance(fit, Results):
        return _ours(fit, alpha)
    if isinstance(fit, Weighting):
        raise GRRError("grr.balance has no outcome, so it has no estimate for grr.table. Use grr.balance_table.")
    return read_foreign(fit, alpha)


def is_panel(result: Weighting) -> bool:
    """Whether the result counts units, each of several rows."""
    row_map = result._record.row_map
    return row_map is not None and row_map.owner is not None


def clusterings(result: Results) -> dict[str, int]:
    """Each way in which the errors are clustered, with its count. A panel's rows always vary together by unit."""
    ways = result._sampling.clusterings
    if ways or not is_panel(result):
        return {way.name: way.count for way in ways}
    request = result._record.request
    unit = None if request is None else request.own.get("unit")
    return {unit if isinstance(unit, str) else "unit": result.nobs}


def _ours(result: Results, alpha: float) -> Column:
    description, study = result._record.description, result._record.study
    ways = clusterings(result)
    trimmed = trimming(result)
    facts = {
        "estimand": description.estimand + ", trimmed" * bool(trimmed),
        "trimming": trimmed,
        "target_arm": target_arm(result),
        "several_arms": len(compared_arms(result)) > 1,
        "sampling_weights": bool(description.sampling_weights),
        "estimator": result._estimator,
        "generator": description.generator,
        "outcome_model": description.outcome_model,
        # A LATE's arms are the instrument's, and a DID's means are of changes.
        "control_mean": result._control_mean if description.estimand in ("ATE", "ATT", "ATC") else None,
        "nobs": int(result.sample.sum()) if is_panel(result) else result.nobs,
        "units": result.nobs if is_panel(result) else None,
        "clusters": list(ways.values()),
        "smd": result._largest_smd("after"),
        "cov_type": result.cov_type,
        "clustered_by": list(ways),
        "first_stage_f": None if study.stages is None else float(result.first_stage["f_statistic"].min()),
        **_sizes(result),
    }
    levels = tuple(arm.removeprefix(f"{description.treatment}=") for arm in description.arms)
    terms = term_frame(
        result.params.index, result.params, result.bse, result.tvalues, result.pvalues, result.conf_int(alpha)
    )
    return Column(description.outcome, terms, facts, description.treatment, levels)


def _sizes(result: Results) -> dict[str, Any]:
    """Effective sizes add up over groups and compared arms, but not over a staggered design's cells."""
    record, arms = result._record, result._arms
    pieces, treated = record.study.pieces, "treated_units" if is_panel(result) else "treated"
    if record.study.timing is not None:
        after = [piece for piece, cell in zip(pieces, record.study.timing.cells) if cell.event >= 0]
        rows = [block.rows for piece in after or pieces for block in piece.fit.blocks.collect()]
        return {treated: len(np.unique(np.concatenate([own.position[own.side == 1] for own in rows])))}
    if not record.description.arms:
        return {"ess": float(arms["ess"].sum())}
    # Repeated cross-sections list the arms once for each period.
    is_control = np.arange(len(arms)) % len(record.description.arms) == 0
    is_treated = np.concatenate([piece.contrasts.any(axis=0) for piece in pieces]) & ~is_control
    return {
        treated: int(arms["rows"][is_treated].sum()) if record.study.stages is None else None,
        "ess_treated": float(arms["ess"][is_treated].sum()),
        "ess_control": float(arms["ess"][is_control].sum()),
    }
