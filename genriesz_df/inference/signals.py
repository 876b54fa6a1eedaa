"""An estimate as a mean over rows, so that the mean can be taken again with each row times a number of its own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..core.blocks import Blocks
from ..core.deferred import Deferred
from ..core.matrices import Array
from .effects import Effects, Part
from .scores import ScoreBlock, Scores, merged


@dataclass(frozen=True)
class SignalRows:
    """Each row's m(W, γ) and α e. `weight` adds up to 1, and `share` is τ."""

    position: Array
    weight: Array
    share: Array
    plug_in: Array
    correction: Array

    @property
    def total(self) -> Array:
        return self.plug_in + self.correction


class Signal(ABC):
    """One effect, row by row."""

    @abstractmethod
    def rows(self) -> SignalRows: ...

    @abstractmethod
    def moment(self, multiplier: Array) -> list[tuple[Scores, Array]]:
        """Scores and loadings that add up to the influence of the signal's mean, times a number for each position."""


@dataclass(frozen=True)
class FixedSignal(Signal):
    """One effect whose models count as fixed, so that a row's signal is its influence plus τθ.

    `block` holds the influence on the quantities of `source`, of which the effect is the combination `loading`.
    """

    source: Scores
    block: ScoreBlock
    loading: Array
    value: float

    @classmethod
    def of(cls, source: Scores, loading: Array, value: float) -> FixedSignal | None:
        """None unless the scores are the orthogonal ones, which alone are recentred."""
        block = merged(source.blocks.value.collect())
        return None if block.recentring is None else cls(source, block, loading, value)

    @classmethod
    def of_shares(cls, source: Scores, rows: SignalRows) -> FixedSignal:
        """τ itself, whose moments are the target population's means."""
        zeros = np.zeros((len(rows.position), 1))
        block = ScoreBlock(rows.position, rows.weight, zeros, plug_in=zeros, target_share=rows.share)
        return cls(source, block, np.ones(1), 1.0)

    def rows(self) -> SignalRows:
        block = self.block
        share = np.broadcast_to(block.target_share, len(block.position))
        correction = np.zeros(len(share))
        for term in block.terms:
            correction[term.rows] += self.loading[term.quantity] * term.loading * term.residual
        signal = block.influence @ self.loading + share * self.value
        return SignalRows(block.position, block.weight, share, signal - correction, correction)

    def moment(self, multiplier: Array) -> list[tuple[Scores, Array]]:
        block = self.block
        assert block.plug_in is not None
        own = multiplier[block.position]
        level = block.target_share * self.value
        signal = own * (block.influence @ self.loading + level)
        centre = block.target_share * (block.weight @ signal)
        terms = [
            replace(term, quantity=0, residual=self.loading[term.quantity] * own[term.rows] * term.residual)
            for term in block.terms
            if self.loading[term.quantity]
        ]
        moved = replace(
            block,
            influence=(signal - centre)[:, None],
            plug_in=(own * (block.plug_in @ self.loading + level) - centre)[:, None],
            terms=tuple(terms),
            recentring=None if block.recentring is None else (own * (block.recentring @ self.loading))[:, None],
        )
        return [(scores_like(self.source, moved), np.ones(1))]


def scores_like(source: Scores, block: ScoreBlock) -> Scores:
    """Other scores on the same fit, which HC1 corrects alike."""
    return Scores(Deferred.of(Blocks([block])), source.rows, source.parameters)


def moments(signal: Signal, multipliers: Array) -> Effects:
    """The mean of the signal times each column of `multipliers`, which has a row for each position."""
    rows = signal.rows()
    values = (rows.weight * rows.total) @ multipliers[rows.position]
    parts = [
        Part(source, np.array([place]), loading[:, None])
        for place, multiplier in enumerate(multipliers.T)
        for source, loading in signal.moment(multiplier)
    ]
    return Effects(("",) * len(values), values, tuple(parts))
