"""Categories that lie within one fold or cluster, and so cannot be learnt from the others."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..core.blocks import Blocks
from ..core.errors import DataError, listed
from ..core.matrices import Array, vstack
from ..notices.log import Log
from ..samples.rows import Rows
from ..learners.features import Columns
from ..estimation.settings import Settings

FEW_UNSEEN = 0.01  # of the rows
MANY_UNSEEN = 0.25


def confined(blocks: Blocks[Rows], columns: Columns, labels: Array) -> tuple[int, list[str]]:
    """How many rows have a column that is zero under every other label, and those columns' terms."""
    items, largest = blocks.collect(), np.bincount(labels - labels.min()).max()
    is_confined, terms = np.zeros(len(labels), dtype=bool), []
    for for_outcome in (False,) if columns.outcome_terms is columns.terms else (False, True):
        parts = [rows.observed.outcome_terms if for_outcome else rows.observed.terms for rows in items]
        counts = np.sum([np.ravel((part != 0).sum(axis=0)) for part in parts], axis=0)
        rare = np.flatnonzero((counts > 0) & (counts <= largest) & (counts < len(labels)))
        if len(rare):
            entries = sparse.csc_matrix(vstack([sparse.csr_matrix(part[:, rare] != 0) for part in parts]))
            own, starts = labels[entries.indices], entries.indptr[:-1]
            within = np.minimum.reduceat(own, starts) == np.maximum.reduceat(own, starts)
            is_confined[entries.indices[np.repeat(within, np.diff(entries.indptr))]] = True
            terms += [columns.of(for_outcome).terms[column] for column in rare[within]]
    return int(is_confined.sum()), list(dict.fromkeys(terms))


def review_cluster_effects(blocks: Blocks[Rows], columns: Columns, settings: Settings, log: Log) -> bool:
    """Warn where cluster fixed effects inflate CRV3, and tell whether tuning must split clusters to see them."""
    # A penalty leaves I − H_gg nearly singular, so the pseudo-inverse no longer takes a cluster's own effect out.
    inflates = settings.jackknifes_clusters and settings.has_smooth_penalty and not settings.cross_fit
    if blocks.lazy or not (inflates or settings.is_tuned):
        return False
    clusters = np.concatenate([rows.cluster for rows in blocks.collect()]).astype(np.intp)
    if confined(blocks, columns, clusters)[0] <= FEW_UNSEEN * len(clusters):
        return False
    if inflates:
        log.warn(
            "With a penalty on cluster fixed effects, CRV3 can overstate the standard error several times. Use "
            "cov_type='CRV1', or no penalty."
        )
    return settings.is_tuned


def check_seen_in_training(blocks: Blocks[Rows], columns: Columns, log: Log) -> None:
    """A held-out row gets no effect for a category that its training fold lacks, which leaves it confounded."""
    items = blocks.collect()
    folds = np.concatenate([rows.fold for rows in items]).astype(np.intp)
    unseen, terms = confined(blocks, columns, folds)
    if not unseen:
        return
    fact = (
        f"{unseen:,} of {len(folds):,} rows are in a category of {listed(terms, quote=False)} that no other fold has, "
        "so cross-fitting cannot adjust for it there."
    )
    if items[0].cluster is not None:
        fact += " Folds keep clusters whole, and so never learn a cluster's own effect."
    ways = (
        "Use cross_fit=False with the formula's terms or a Polynomial; or replace the categories by coarser ones, or "
        "by their means of the treatment and the covariates."
    )
    if unseen > MANY_UNSEEN * len(folds):
        raise DataError(f"{fact} {ways}")
    if unseen > FEW_UNSEEN * len(folds):
        log.warn(f"{fact} The estimate may be biased. {ways}")
    else:
        log.note(fact)
