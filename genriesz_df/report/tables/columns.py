"""A table's columns, from our results and from other packages' fits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ... import messages
from ...core.errors import GRRError
from ...core.matrices import Array
from ...inference.survey import design_of
from ...record.balance import largest_smd
from ...record.diagnostics import by_arm
from ...record.holders import OutcomeFamily, RecordHolder, record_of
from ...record.record import Record
from ..populations import population
from ..samples import clusterings, compared_arms, is_weighted, lost_only_levels, target_arm, trimming
from .fit_column import FitColumn, term_frame
from .foreign import package_of, read_foreign
from .instruments import instrument_facts, sample_column
from .methods import controls_in_words, estimand_in_words, method_in_words
from .parts import part_facts


def flatten(results: Any, title: Any = None) -> Iterator[tuple[Any, Any]]:
    """Each fit with its title: the outermost dictionary key above it, if any."""
    if isinstance(results, OutcomeFamily):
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


def read(fit: Any, alpha: float) -> list[FitColumn]:
    """One column; but the compliers' means have the sample's before them."""
    if not isinstance(fit, RecordHolder):
        return [read_foreign(fit, alpha)]
    record = record_of(fit)
    if record.covariance is None:
        raise GRRError("grr.balance has no outcome, so it has no estimate for grr.table. Use grr.balance_table.")
    column = column_of(record, alpha)
    return [sample_column(record, column), column] if record.sample_means and column.holds_means else [column]


def column_of(record: Record, alpha: float) -> FitColumn:
    description = record.description
    ways = clusterings(record)
    left_out = trimming(record)
    if left_out and record.is_combination:
        left_out += ", in at least one of its fits"
    trimmed = "" if lost_only_levels(record) else left_out
    assert record.covariance is not None
    weighted = is_weighted(record) and not record.is_combination
    facts = {
        "estimand": record.title + ", trimmed" * bool(trimmed),
        "meaning": estimand_in_words(record),
        "method": method_in_words(record),
        "controls": controls_in_words(record),
        "reference_event": record.timing.reference_event if record.timing and _is_event_study(record) else None,
        "control_arm": description.arms[0] if len(description.arms) > 2 and not record.derivation else "",
        "trimming": trimmed,
        "lone_levels": "" if trimmed else left_out,
        "extrapolated": record.account.extrapolated,
        "filled": list(record.account.filled),
        "is_ols": messages.same_as_ols() in record.notices,
        "of_sample": record.covariance.of_sample,
        "has_ratios": "ratio" in record.scales,
        "population": population(record),
        "strata": design.name if (design := design_of(record.covariance)) else "",
        "target_arm": target_arm(record),
        "several_arms": len(compared_arms(record)) > 1,
        "sampling_weights": bool(description.sampling_weights),
        "fixed_effects": list(description.fixed_effects) or None,
        "estimator": record.description.regression or record.estimator,
        "generator": description.generator if weighted else None,
        "outcome_model": description.outcome_model,
        # A LATE's arms are the instrument's, and a DID's means are of changes.
        "control_mean": record.control_mean if description.estimand in ("ATE", "ATT", "ATC") else None,
        "nobs": record.rows_used if record.is_panel else record.nobs,
        "units": record.nobs if record.is_panel else None,
        "clusters": list(ways.values()),
        "smd": largest_smd(record, "after") if weighted else None,
        "cov_type": record.cov_type,
        "clustered_by": list(ways),
        **instrument_facts(record, alpha),
        **part_facts(record),
        **_counts(record),
        **_effective_sizes(record),
    }
    levels = tuple(arm.removeprefix(f"{description.treatment}=") for arm in description.arms)
    inference = record.inference()
    statistics = [inference.values, inference.errors, inference.statistics, inference.p_values]
    terms = term_frame(inference.names, *statistics, *inference.interval(alpha))
    holds_means = record.title in ("Compliers", "Mean", "Dose response") and record.derivation is None
    if not description.treatment:  # a mean
        return FitColumn(description.outcome, terms, facts, holds_means=holds_means)
    return FitColumn(
        description.outcome, terms, facts, description.treatment, levels, _event_times(record), holds_means
    )


def _is_event_study(record: Record) -> bool:
    return record.aggregation is not None and record.aggregation.kind == "event" and record.derivation is None


def _event_times(record: Record) -> dict[str, float]:
    """A group's effects have no counterpart in another package's fit."""
    if record.aggregate is None or record.aggregation is None or record.aggregation.kind != "event" or record.groups:
        return {}
    return {name: cell.event for name, cell in zip(record.reported.names, record.aggregate.cells)}


def _counts(record: Record) -> dict[str, int | None]:
    """Rows without an outcome are in the population, and in no arm."""
    target = record.fits[0].target
    if target.unobserved and not target.is_external and not record.is_combination:
        observed = sum(int(fit.counts[:-1].sum()) for fit in record.fits)
        return {"observed": observed, "treated_observed": _treated(record)}
    return {"treated_units" if record.is_panel else "treated": _treated(record)}


def _treated(record: Record) -> int | None:
    """A LATE has no count, since its arms are the instrument's."""
    if record.timing is not None:
        return record.timing.treated_units
    if len(record.description.arms) < 2 or record.stages is not None:
        return None
    _, is_treated = _roles(record)
    return int(_once_each(record, "rows", is_treated))


def _effective_sizes(record: Record) -> dict[str, float]:
    """They add up over groups and compared arms, but not over a staggered design's cells."""
    if record.timing is not None or record.is_combination or not is_weighted(record):
        return {}
    if len(record.description.arms) < 2:
        return {"ess": _once_each(record, "ess", slice(None))}
    is_control, is_treated = _roles(record)
    return {"ess_treated": _once_each(record, "ess", is_treated), "ess_control": _once_each(record, "ess", is_control)}


def _once_each(record: Record, column: str, chosen: Array | slice) -> float:
    """A sum over groups and arms. Of fits on the same rows, such as a curve's levels, the least counts."""
    arms = [f"{side} {fit.group}" for fit in record.fits for side in range(fit.target.weighted_sides)]
    return float(by_arm(record)[column].set_axis(arms).iloc[chosen].groupby(level=0).min().sum())


def _roles(record: Record) -> tuple[Array, Array]:
    """Which rows of `by_arm` are controls, and which are compared with them."""
    is_used = np.concatenate([fit.contrasts.any(axis=0) for fit in record.fits])
    # Repeated cross-sections list the arms once for each period.
    is_control = np.arange(len(is_used)) % len(record.description.arms) == 0
    if record.description.estimand == "DDD":  # of each period's four arms, only the last is treated
        is_control = np.arange(len(is_used)) % 4 != 3
    return is_control, is_used & ~is_control
