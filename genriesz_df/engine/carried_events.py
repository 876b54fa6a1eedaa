"""Few events where an estimand has no arms. The rows with large weights of either sign stand in for them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import messages
from ..core.blocks import Blocks
from ..core.matrices import Array
from ..core.notices import Log
from ..functionals import Target
from .predicted import Predicted
from .responses import Tally
from .stage import Response

CARRIERS = ("large negative weights", "large positive weights")
LARGE = 0.25  # of Σα² / Σ|α|, a mean size that the many rows near zero do not pull down
LEAST_SHARE = 0.02  # of Σα². The rows of a sign that has less add next to nothing to the variance.


def warn_of_few_carried_events(
    blocks: Blocks[Predicted], target: Target, responses: Sequence[Response], logs: Sequence[Log]
) -> None:
    """Each response has its own log. One that has few events in the whole sample has been warned of already."""

    def signed_parts(block: Predicted) -> Array:
        alpha = block.weights.omega * target.sign(block.rows.side)
        return np.maximum([-alpha, alpha], 0)

    def sums(block: Predicted) -> Array:
        parts = signed_parts(block)
        return np.array([parts.sum(axis=1), (parts**2).sum(axis=1)])

    sizes, squares = blocks.sum(sums)
    signs = np.flatnonzero(squares > LEAST_SHARE * squares.sum())

    def tallies(block: Predicted) -> tuple[tuple[Tally, ...], ...]:
        parts = signed_parts(block)
        carriers = [parts[sign] >= LARGE * squares[sign] / sizes[sign] for sign in signs]
        return tuple(tuple(Tally.of(outcome[rows]) for rows in carriers) for outcome in block.rows.responses.T)

    for response, log, own in zip(responses, logs, blocks.sum(tallies)):
        if response.is_outcome and not any(notice.is_a(messages.few_events) for notice in log.notices):
            for sign, tally in zip(signs, own):
                log.extend(tally.few_events(response.label, CARRIERS[sign]))
