"""The sums that a result is about to ask for, taken along in the pass that finds its estimates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, TypeVar

from ..core.blocks import Blocks
from ..inference.strata import small_levels
from ..record.fit import Fit
from ..record.support import ClusterSupport
from .predicted import Predicted
from .review import checks_balance
from .scoring import Scorer

T = TypeVar("T")


def with_later_sums(
    tasks: Sequence[Callable[[], T]], scorer: Scorer, fit: Fit, by_response: Sequence[Blocks[Predicted]]
) -> list[T]:
    """The tasks' results. In memory a pass costs only its sums, so those wait until they are wanted."""
    blocks = scorer.whole.blocks
    if not blocks.lazy:
        return [task() for task in tasks]
    is_clustered = blocks.with_whole_clusters() is not blocks
    later: list[Callable[[], Any]] = [lambda: fit.weights.value]
    later += [partial(scorer.read_ahead, place, own) for place, own in enumerate(by_response)]
    if (after := fit.columns.after) is not None and checks_balance(fit, scorer.options):
        later.append(lambda: after.value)
    if is_clustered:
        later.append(partial(ClusterSupport.of, fit, None))
    if scorer.strata is not None:
        later.append(partial(small_levels, scorer.strata, attrgetter("cluster") if is_clustered else None, True))
    needs_shuffle = is_clustered and (scorer.strata is not None or not blocks.cluster_codes)
    return blocks.together([*tasks, *later], whole_clusters=needs_shuffle)[: len(tasks)]
