"""What one pass over the rows tells of a response, and the checks that follow from it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core.blocks import Span
from ..core.errors import DataError
from ..core.matrices import Array
from ..formula.encoding import ColumnInfo
from ..functionals import Target
from ..learners.base import OutcomeLearner
from ..notices.base import Notice
from ..notices.uncertainty import FewEvents
from ..samples.moments import Moments
from ..samples.rows import Rows

HANDFUL = 5  # of events. With more, a 95% interval for a rare outcome seldom misses for want of them.
PROBED_ROWS = 2 * HANDFUL + 3


@dataclass(frozen=True)
class Tally:
    """The rows with each value, or None once more than a handful differ from the commonest."""

    counts: Counter[float] | None

    @classmethod
    def of(cls, values: Array) -> Tally:
        if len(values) <= PROBED_ROWS:
            return cls._bounded(Counter(values.tolist()))
        # If all but a handful are alike, their value is the median of the first few.
        usual = sorted(values[:PROBED_ROWS].tolist())[PROBED_ROWS // 2]
        if np.count_nonzero(values[: 8 * PROBED_ROWS] != usual) > HANDFUL:
            return cls(None)
        events = values[values != usual]
        if len(events) > HANDFUL:
            return cls(None)
        return cls(Counter({usual: len(values) - len(events)}) + Counter(events.tolist()))

    @classmethod
    def _bounded(cls, counts: Counter[float]) -> Tally:
        return cls(counts if counts.total() - max(counts.values(), default=0) <= HANDFUL else None)

    def __add__(self, other: Tally) -> Tally:
        if self.counts is None or other.counts is None:
            return Tally(None)
        return self._bounded(self.counts + other.counts)

    def few_events(self, label: str, arm: str) -> Iterator[Notice]:
        """Residuals cannot show noise that the rows happen not to have."""
        if self.counts:
            usual, alike = self.counts.most_common(1)[0]
            rows = self.counts.total()
            if alike > max(1, rows / 2):
                yield FewEvents(label, arm, int(usual) if usual.is_integer() else usual, rows - alike, rows)


@dataclass(frozen=True)
class ResponseFacts:
    """Block sums. `differs` marks the columns that are not a copy of the response. `tallies` is by arm."""

    span: Span
    non_binary: int
    differs: Array | bool
    tallies: tuple[Tally, ...]

    @classmethod
    def of(cls, rows: Rows, outcome: Array, target: Target) -> ResponseFacts:
        terms = rows.observed.terms
        differs: Array | bool = True
        if isinstance(terms, np.ndarray):
            differs = (terms[:8] != outcome[:8, None]).any(axis=0)
            differs[~differs] = (terms[:, ~differs] != outcome[:, None]).any(axis=0)
        tallies = tuple(Tally.of(outcome[rows.of_side(arm)]) for arm in target.quantity_arms)
        return cls(Span.of(outcome), int(np.count_nonzero((outcome != 0) & (outcome != 1))), differs, tallies)

    def __add__(self, other: ResponseFacts) -> ResponseFacts:
        return ResponseFacts(
            span=self.span + other.span,
            non_binary=self.non_binary + other.non_binary,
            differs=self.differs | other.differs,
            tallies=tuple(own + theirs for own, theirs in zip(self.tallies, other.tallies)),
        )

    def check(self, label: str, learner: OutcomeLearner | None, moments: Moments, info: ColumnInfo) -> None:
        if max(-self.span.low, self.span.high) > 1e120:
            raise DataError(f"The outcome {label} is too large to square. Rescale it.")
        if learner is not None:
            learner.check_range(label, self.span, self.non_binary)
        copies = np.flatnonzero(~moments.is_constant & ~np.asarray(self.differs))
        if len(copies) and moments.count.sum() > 8:
            raise DataError(f"The term {info.terms[copies[0]]} is a copy of the outcome {label}. Take it out.")

    def few_events(self, label: str, target: Target) -> Iterator[Notice]:
        for arm, tally in zip(target.arms or ("",), self.tallies):
            yield from tally.few_events(label, arm)
