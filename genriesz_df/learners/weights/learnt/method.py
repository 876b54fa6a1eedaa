"""What boosting, a forest and a network each have to do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from ....core.matrices import Array
from .loss import RieszLoss
from .sites import Sites

PROGRESS = 0.02  # the least fall in the held-out loss that counts; an idle coefficient costs about a half


@dataclass(frozen=True)
class Task:
    """One side's loss, and the index at each site that the learner is to improve on."""

    loss: RieszLoss
    start: Array


@dataclass(frozen=True)
class Learnt:
    """What to add to the start: as a `function` of any columns, and at the sites from fits that did not see them.

    `is_judged` marks the sites that have such a value. `rounds` counts the trees or steps that were kept.
    """

    function: Callable[[Array], Array]
    out_of_fold: Array
    is_judged: Array
    rounds: int


class Method(ABC):
    """The settings of a learner of the weights."""

    _description: ClassVar[str]

    @abstractmethod
    def _library(self) -> Any:
        """The module that it is built on, or an error that names the extra."""

    @abstractmethod
    def _learn(self, sites: Sites, tasks: list[Task], seed: int) -> list[Learnt]: ...

    def _stages(self, sites: Sites) -> list[Array]:
        """The columns of each fit, where one follows another."""
        return [np.arange(sites.columns.shape[1])]

    def __repr__(self) -> str:
        this: Any = self
        changed = [f"{f.name}={getattr(self, f.name)}" for f in fields(this) if getattr(self, f.name) != f.default]
        return f"{type(self).__name__}({', '.join(changed)})"


class Stopping:
    """Follows one task's corrected loss on held-out sites, and remembers the round at which it was least."""

    def __init__(self, loss: RieszLoss, start: Array, patience: int) -> None:
        self._loss = loss
        self._start = start
        self._patience = patience
        self._least = loss.corrected(start)
        self.best_round = 0
        self.best = np.zeros(len(start))

    def improves(self, round_number: int, out_of_fold: Array) -> bool:
        score = self._loss.corrected(self._start + out_of_fold)
        if not score < self._least - PROGRESS:
            return False
        self._least = score
        self.best_round = round_number
        self.best = out_of_fold
        return True

    def is_over(self, round_number: int) -> bool:
        return round_number - self.best_round >= self._patience
