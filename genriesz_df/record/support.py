"""How many rows and clusters carry each arm, and whether that is enough for a standard error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import messages
from ..core.blocks import Blocks, concatenate
from ..core.errors import DataError
from ..core.lockstep import in_lockstep
from ..core.matrices import Array
from ..core.notices import Notice
from ..inference.covariance import Clustering, Covariance
from ..inference.survey import design_of
from ..inference.totals import narrowed
from .fit import Fit
from .record import Record
from .rows import WeightedRows
from .surveys import review_design

FEW_CLUSTERS = 10
FEW_EFFECTIVE_CLUSTERS = 6


@dataclass(frozen=True)
class ClusterSupport:
    """Clusters in all, and for each side their number and their effective number under the weights."""

    total: int
    counts: Array
    effective: Array

    @classmethod
    def of(cls, fit: Fit, codes: Array | None) -> ClusterSupport:
        assert fit.rows is not None
        rows = fit.rows
        return rows.remembered("clusters", lambda: cls._of_rows(rows, fit.target.sides, codes))

    @classmethod
    def _of_rows(cls, blocks: Blocks[WeightedRows], sides: int, codes: Array | None) -> ClusterSupport:
        def masses(rows: WeightedRows) -> tuple[Array, Array, Array]:
            cluster = rows.cluster if codes is None else codes[rows.position]
            assert cluster is not None
            return cluster, rows.side, rows.weight * np.abs(rows.omega)

        def by_cell(triple: tuple[Array, ...], clusters: int = 0) -> Array:
            """The rows and the mass of each cluster on each side: of all the `clusters`, or of those that occur."""
            cluster, side, row_mass = triple
            cell = (cluster if clusters else narrowed(cluster)).astype(np.intp) * sides + side
            size = (clusters or cell.max() // sides + 1) * sides
            return np.array([np.bincount(cell, own, size).reshape(-1, sides) for own in (None, row_mass)])

        def sums(cells: Array) -> tuple[int, Array]:
            present = cells[0] > 0
            table = [present.sum(axis=0), cells[1].sum(axis=0), (cells[1] ** 2).sum(axis=0)]
            return int(present.any(axis=1).sum()), np.array(table)

        if not blocks.lazy:
            found = sums(by_cell(concatenate(blocks.map(masses).collect())))
        elif blocks.cluster_codes:  # which spares a shuffle
            found = sums(blocks.map(masses).sum(partial(by_cell, clusters=blocks.cluster_codes)))
        else:
            found = blocks.with_whole_clusters().sum(lambda rows: sums(by_cell(masses(rows))))
        total, (counts, mass, squares) = found
        return cls(total, counts.astype(int), np.divide(mass**2, squares, out=np.zeros(sides), where=squares > 0))


def review_support(record: Record) -> list[Notice]:
    """Refuse an arm of one row or one cluster, and warn of one that has few."""
    assert record.covariance is not None
    clusterings = record.covariance.clusterings
    notices = [notice for clustering in clusterings for notice in _review_count(clustering)]
    own_arms = (1,) if record.is_combination and record.is_panel else ()
    covariance = record.covariance

    def review(place: int) -> list[Notice]:
        fit = record.fits[place]
        cohort = own_arms if record.timing is None else record.timing.cells[place].own_arms
        try:
            found = list(_review_fit(fit, clusterings, cohort))
        except DataError as error:
            raise DataError(f"In {fit.title}: {error}" if fit.title else str(error)) from None
        return [*found, *_review_levels(fit, covariance, record.is_panel)]

    # Cells that share their rows are reviewed once, and a warning names their cohort.
    by_part: dict[str, list[Notice]] = {}
    shared = [id(fit.rows) if record.timing else place for place, fit in enumerate(record.fits)]
    places = sorted({key: place for place, key in reversed(list(enumerate(shared)))}.values())
    for place, found in zip(places, in_lockstep(review, places)):
        fit = record.fits[place]
        label = fit.label if record.timing is None else f"cohort={record.timing.cells[place].cohort}"
        own = by_part.setdefault(", ".join(filter(None, (label, fit.group))), [])
        own += [notice for notice in found if notice not in own]
    return [*notices, *review_design(record), *messages.merged(by_part)]


def _review_count(clustering: Clustering) -> Iterator[Notice]:
    if clustering.count < 2:
        raise DataError(
            f"There is no standard error, because {clustering.name} has only one cluster. Cluster at a finer level."
        )
    if clustering.count < FEW_CLUSTERS:
        yield messages.few_clusters(clustering.name, clustering.count)


def _review_fit(fit: Fit, clusterings: tuple[Clustering, ...], cohort: tuple[int, ...]) -> Iterator[Notice]:
    """A staggered design's `cohort` arms may be a single unit or cluster: that gets a warning, not the error."""
    arms = fit.target.arms or ("the sample",)
    rows = fit.counts[: len(arms)] if fit.target.arms else fit.counts.sum(keepdims=True)
    for side, count in enumerate(rows):
        if count == 1 and side not in cohort:
            raise _alone(arms[side], "one unit" if cohort else "one row", "Use more data")
        if count == 1:
            yield messages.lone_cohort()
        elif 1 < count < FEW_EFFECTIVE_CLUSTERS and not clusterings:
            yield messages.few_units(arms[side], FEW_EFFECTIVE_CLUSTERS)
    for clustering in clusterings:
        for side, (count, effective) in enumerate(zip(*_carrying(fit, clustering))):
            if count == 1 and rows[side] > 1:
                if side not in cohort:
                    raise _alone(arms[side], f"one cluster of {clustering.name}", "Cluster at a finer level")
                yield messages.lone_cohort(clustering.name)
            elif count > 1 and effective < FEW_EFFECTIVE_CLUSTERS and clustering.count >= FEW_CLUSTERS:
                yield messages.few_effective_clusters(
                    clustering.name, arms[side], int(count), round(float(effective), 1)
                )


def _review_levels(fit: Fit, covariance: Covariance, is_panel: bool) -> Iterator[Notice]:
    """Say where residuals cannot measure the noise."""
    if fit.scores is None or fit.scores.strata is None:
        return
    unit = "cluster" if covariance.clusterings else "unit" if is_panel else "row"
    for label, small in zip(fit.scores.strata.labels, covariance.small_levels(fit.scores)):
        levels = int(np.count_nonzero(small.share))
        if mended := int(small.mended.sum()):
            lost = messages.noise_lost if design_of(covariance) is None else messages.noise_lost_in_survey
            yield (messages.noise_across_levels if covariance.mends_levels else lost)(label, mended, levels, unit)
        if covariance.of_sample and (unmeasured := int(small.unmeasured.sum())):
            yield messages.spread_kept(label, unmeasured, levels, unit)


def _carrying(fit: Fit, clustering: Clustering) -> tuple[Array, Array]:
    """For each arm, its clusters and their effective number."""
    support = ClusterSupport.of(fit, clustering.codes)
    if fit.target.arms:
        return support.counts[: len(fit.target.arms)], support.effective
    # The sides are then the signs of α, and the thinner one limits the estimate.
    effective = support.effective[support.effective > 0]
    return np.array([support.total]), effective.min(keepdims=True, initial=np.inf)


def _alone(arm: str, what: str, advice: str) -> DataError:
    return DataError(
        f"There is no standard error, because {arm} has only {what}. {advice}, or pool it with another arm."
    )
