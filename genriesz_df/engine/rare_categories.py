"""Categories that lie within one fold or cluster, and so cannot be learnt from the others."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .. import messages
from ..core.blocks import Blocks
from ..core.errors import DataError
from ..core.matrices import Array, vstack
from ..core.notices import Log
from ..learners.features import Columns
from ..samples.rows import Rows

FEW_UNSEEN = 0.01  # of the rows
MANY_UNSEEN = 0.25


def confined(blocks: Blocks[Rows], columns: Columns, labels: Array) -> tuple[int, list[str]]:
    """How many rows have a column that is zero under every other label, and those columns' terms."""
    items = blocks.collect()
    largest = np.bincount(labels - labels.min()).max()
    is_confined = np.zeros(len(labels), dtype=bool)
    terms = []
    for for_outcome in (False,) if columns.outcome_terms is columns.terms else (False, True):
        parts = [rows.observed.outcome_terms if for_outcome else rows.observed.terms for rows in items]
        counts = np.sum([np.ravel((part != 0).sum(axis=0)) for part in parts], axis=0)
        rare = np.flatnonzero((counts > 0) & (counts <= largest) & (counts < len(labels)))
        if len(rare):
            entries = sparse.csc_matrix(vstack([sparse.csr_matrix(part[:, rare] != 0) for part in parts]))
            own = labels[entries.indices]
            starts = entries.indptr[:-1]
            within = np.minimum.reduceat(own, starts) == np.maximum.reduceat(own, starts)
            is_confined[entries.indices[np.repeat(within, np.diff(entries.indptr))]] = True
            terms += [columns.of(for_outcome).terms[column] for column in rare[within]]
    return int(is_confined.sum()), list(dict.fromkeys(terms))


def has_cluster_effects(blocks: Blocks[Rows], columns: Columns) -> bool:
    clusters = np.concatenate([rows.cluster for rows in blocks.collect()]).astype(np.intp)
    return confined(blocks, columns, clusters)[0] > FEW_UNSEEN * len(clusters)


def check_seen_in_training(blocks: Blocks[Rows], columns: Columns, log: Log) -> None:
    """A held-out row gets no effect for a category that its training fold lacks, which leaves it confounded."""
    items = blocks.collect()
    folds = np.concatenate([rows.fold for rows in items]).astype(np.intp)
    unseen, terms = confined(blocks, columns, folds)
    if not unseen:
        return
    fact = messages.unseen_categories(unseen, len(folds), tuple(terms), is_clustered=items[0].cluster is not None)
    if unseen > MANY_UNSEEN * len(folds):
        raise DataError(f"{fact} {messages.CROSS_FITTING_WAYS_OUT}")
    log.tell(messages.many_unseen_categories(fact) if unseen > FEW_UNSEEN * len(folds) else fact)
