"""A record that keeps its estimates and their covariances, and nothing of any row."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from .. import messages
from ..core.notices import issue
from ..inference.covariance import Covariance
from ..inference.effects import Effects, Estimates, Part
from ..inference.intervals import FEW_EFFECTS
from ..inference.scores import Scores
from ..inference.survey import Stratified
from ..record.record import Record
from ..record.review import reviewed


def without_rows(record: Record) -> Record:
    """The call goes too: its keywords may hold arrays, and only a refit needs it."""
    if not record.covariance_notices and any(
        one.is_a(messages.worded_caution, messages.format_one_caution) for one in record.headline_notices
    ):
        # Format 1 has one list for both kinds. Those about the clusters must outlive a change of the headline.
        record = reviewed(record)
    if any(notice.is_a(messages.format_one_caution) for notice in record.notices):
        issue(messages.examples_kept())
    timing = record.timing
    covariance = record.covariance
    tables = [record.effects, record.means, record.stages, None if timing is None else timing.shares]
    effects, means, stages, shares = _on_joint_covariances(tables, covariance)
    if covariance is not None:
        clusterings = tuple(replace(way, codes=None, shapes_blocks=False) for way in covariance.clusterings)
        covariance = replace(covariance, size=0, clusterings=clusterings)
    if isinstance(covariance, Stratified):
        covariance = replace(covariance, design=replace(covariance.design, strata=None, unit=None, stratum=None))
    assert effects is not None
    if (derivation := record.derivation) is not None:
        (reported,) = _on_joint_covariances([derivation.effects], record.covariance)
        assert reported is not None
        derivation = replace(derivation, effects=reported, subgroups={})
    return replace(
        record,
        effects=effects,
        means=means,
        stages=stages,
        derivation=derivation,
        timing=None if timing is None or shares is None else replace(timing, shares=shares),
        fits=tuple(replace(fit, rows=None, predictions=None, scores=None, folds=()) for fit in record.fits),
        notices=tuple(map(messages.without_examples, record.notices)),
        covariance_notices=tuple(map(messages.without_examples, record.covariance_notices)),
        headline_notices=tuple(map(messages.without_examples, record.headline_notices)),
        specification=None,
        row_map=None,
        covariance=covariance,
    )


def _on_joint_covariances(tables: list[Estimates | None], covariance: Covariance | None) -> list[Estimates | None]:
    """For each estimator and split, one source stands behind all the tables."""
    by_table = [{} if table is None else table.by_estimator for table in tables]
    changed: list[dict[str, list[Effects]]] = [{name: [] for name in table} for table in by_table]
    for estimator in dict.fromkeys(name for table in by_table for name in table):
        places = [place for place, table in enumerate(by_table) if estimator in table]
        for split in zip(*(by_table[place][estimator] for place in places), strict=True):
            for place, effects in zip(places, _on_one_source(split, covariance)):
                changed[place][estimator].append(effects)
    return [Estimates({name: tuple(splits) for name, splits in table.items()}) if table else None for table in changed]


def _on_one_source(many: tuple[Effects, ...], covariance: Covariance | None) -> list[Effects]:
    with_errors = [effects for effects in many if effects.parts is not None]
    if covariance is None or not with_errors:
        return [replace(effects, loadings=None) for effects in many]
    joint = Effects.stack(with_errors)
    source = Scores.without_rows(
        covariance.compact_matrix(joint), joint.is_matched, covariance.degrees_by_effect(joint)
    )
    start = 0
    changed = []
    for effects in many:
        size = len(effects.names)
        if effects.parts is None:
            changed.append(effects)
            continue
        selection = sparse.eye(len(joint.names), size, -start, format="csr")
        loading = selection if len(joint.names) > FEW_EFFECTS else selection.toarray()
        changed.append(replace(effects, loadings=(Part(source, np.arange(size), loading),)))
        start += size
    return changed
