"""What one pass over the rows tells of a response, and the checks that follow from it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .. import messages
from ..core.blocks import Span
from ..core.errors import DataError
from ..core.matrices import Array
from ..core.notices import Log, Notice
from ..formula.encoding import ColumnInfo
from ..functionals import Target
from ..learners.base import OutcomeLearner
from ..samples.moments import Moments
from ..samples.rows import Rows
from .options import Options
from .stage import Stage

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
                yield messages.few_events(label, arm, int(usual) if usual.is_integer() else usual, rows - alike, rows)


@dataclass(frozen=True)
class ResponseFacts:
    """Block sums, with an entry for each response. `differs` marks the columns that are not a copy of it.

    `tallies` has each arm's, for the responses that may have few events.
    """

    low: Array
    high: Array
    non_binary: Array
    differs: Array
    tallies: tuple[dict[int, Tally], ...]

    @classmethod
    def of(cls, rows: Rows, target: Target, options: Options) -> ResponseFacts:
        values, terms = rows.responses, rows.observed.terms
        differs = np.ones((values.shape[1], terms.shape[1]), dtype=bool)
        if isinstance(terms, np.ndarray):
            differs = (terms[:8, None, :] != values[:8, :, None]).any(axis=0)
            for place, column in zip(*np.nonzero(~differs)):
                differs[place, column] = (terms[:, column] != values[:, place]).any()
        counted = values if options.outcome is not None and options.outcome.predicts_probability else values[:0]
        return cls(
            low=values.min(axis=0, initial=np.inf),
            high=values.max(axis=0, initial=-np.inf),
            non_binary=np.count_nonzero((counted != 0) & (counted != 1), axis=0),
            differs=differs,
            tallies=tuple(_tallies(values[rows.of_side(arm)]) for arm in target.quantity_arms),
        )

    def __add__(self, other: ResponseFacts) -> ResponseFacts:
        return ResponseFacts(
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            non_binary=self.non_binary + other.non_binary,
            differs=self.differs | other.differs,
            tallies=tuple(
                {place: own[place] + theirs[place] for place in own.keys() & theirs.keys()}
                for own, theirs in zip(self.tallies, other.tallies)
            ),
        )

    def reviewed(self, stage: Stage, learner: OutcomeLearner | None, moments: Moments, info: ColumnInfo) -> list[Log]:
        """Refuses an outcome that cannot be fitted. Else, a log for each response."""
        is_copy = ~moments.is_constant & ~self.differs & (moments.count.sum() > 8)
        by_response = zip(stage.responses, self.low.tolist(), self.high.tolist(), is_copy.any(axis=1).tolist())
        logs = []
        for place, (response, low, high, has_copy) in enumerate(by_response):
            logs.append(Log())
            if not response.is_outcome:
                continue
            label = response.label
            if max(-low, high) > 1e120:
                raise DataError(f"The outcome {label} is too large to square. Rescale it.")
            if (own := response.model(learner)) is not None:
                own.check_range(label, Span(low, high), int(self.non_binary[place]))
            if has_copy:
                term = info.terms[int(np.argmax(is_copy[place]))]
                raise DataError(f"The term {term} is a copy of the outcome {label}. Take it out.")
            for arm, tallies in zip(stage.functional.target.arms or ("",), self.tallies):
                if place in tallies:
                    logs[-1].extend(tallies[place].few_events(label, arm))
        return logs


def _tallies(values: Array) -> dict[int, Tally]:
    """The first few rows rule out nearly every response."""
    first = np.sort(values[:PROBED_ROWS], axis=0)
    distinct = np.count_nonzero(first[1:] != first[:-1], axis=0)
    return {place: Tally.of(values[:, place]) for place in np.flatnonzero(distinct <= HANDFUL).tolist()}
