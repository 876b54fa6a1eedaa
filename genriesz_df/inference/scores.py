"""Each row's influence on some estimates, in the parts that a covariance corrects for leverage."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.blocks import Blocks, concatenate
from ..core.deferred import Deferred
from ..core.matrices import Array, Matrix
from .hats import Hat, MeanHat
from .strata import Strata, StrataRows


@dataclass(frozen=True)
class ResidualTerm:
    """The part `loading` · `residual` of one quantity's influence, on the block's `rows` that a regression fitted.

    Terms with the same hat and loading, such as those of several outcomes, share one `memo`.
    """

    quantity: int
    rows: slice | Array
    hat: Hat | MeanHat
    loading: Array
    residual: Array
    of_weights: bool = True  # and not of the outcome model
    sample_hat: Hat | None = None  # in place of `hat` when the spread of the effect is left out
    memo: dict[Hashable, Array] = field(default_factory=dict, repr=False, compare=False)

    def change(self, key: Hashable, correct: Callable[[Array], Array]) -> Array:
        """What a correction adds to the loading. The last correction is remembered under its `key`."""
        change = self.memo.get(key)
        if change is None:
            change = correct(self.loading) - self.loading
            self.memo.clear()
            self.memo[key] = change
        return change


@dataclass(frozen=True)
class ScoreBlock:
    """Arrays have a row for each observation, and a column for each quantity. `weight` adds up to 1 over all blocks.

    `plug_in` is the part of the influence that is the spread of the effect over the target population, in which a row
    has the share weight · `target_share`. `recentring` is added before a cluster is left out, where that would
    normalise the weights again.
    """

    position: Array
    weight: Array
    influence: Array
    cluster: Array | None = None
    plug_in: Array | None = None
    target_share: Array | float = 1.0
    terms: tuple[ResidualTerm, ...] = ()
    recentring: Array | None = None
    strata: StrataRows | None = None


@dataclass(frozen=True, eq=False)
class Scores:
    """The influence of one estimator on one fit. `rows` and `parameters` are HC1's n and k.

    `extra` is a covariance that no row carries: matching's reuse of rows, or all of it in a file without rows.
    `signal` takes these scores and a loading to a `signals.Signal`, where the models have equations. No file holds it.
    """

    blocks: Deferred[Blocks[ScoreBlock]]
    rows: int = 0
    parameters: float = 0.0
    extra: Matrix | None = None
    has_leverage: bool = True
    is_matched: bool = False
    strata: Strata | None = None
    level_inflation: float = 1.0  # of the variance across levels, for slopes that were fitted across them
    degrees: Array | float = np.inf  # of freedom, in a file without rows: each quantity's, or the least
    signal: Callable[[Scores, Array], Any] | None = None
    sums_per_cluster: float = np.inf  # that the jackknife needs for all the responses, if partitions split the clusters

    @classmethod
    def known(cls, position: Array, values: Array, extra: Array | None = None, is_spread: bool = False) -> Scores:
        """Scores given outright, as weight · influence. With `extra`, they are matching's.

        `is_spread` marks those of the population's make-up, which the effect in the sample does not have.
        """
        block = ScoreBlock(
            position, np.ones(len(position)), values, plug_in=values if is_spread else None, target_share=0.0
        )
        return cls(Deferred.of(Blocks([block])), extra=extra, has_leverage=False, is_matched=extra is not None)

    @classmethod
    def without_rows(cls, covariance: Matrix, is_matched: bool, degrees: Array) -> Scores:
        return cls(
            Deferred.of(Blocks([])), extra=covariance, has_leverage=False, is_matched=is_matched, degrees=degrees
        )


def merged(blocks: Sequence[ScoreBlock]) -> ScoreBlock:
    """The blocks as one, for clusters that cut across them."""
    if len(blocks) == 1:
        return blocks[0]
    sizes = [len(block.position) for block in blocks]
    starts = np.cumsum([0, *sizes[:-1]])

    def joined(name: str) -> Array | None:
        parts = [getattr(block, name) for block in blocks]
        return None if parts[0] is None else np.concatenate(parts)

    return ScoreBlock(
        position=np.concatenate([block.position for block in blocks]),
        weight=np.concatenate([block.weight for block in blocks]),
        influence=np.concatenate([block.influence for block in blocks]),
        cluster=joined("cluster"),
        plug_in=joined("plug_in"),
        target_share=_by_row([block.target_share for block in blocks]),
        terms=tuple(_merged_term(terms, sizes, starts) for terms in zip(*(block.terms for block in blocks))),
        recentring=joined("recentring"),
        strata=concatenate([block.strata for block in blocks]),
    )


def _merged_term(terms: Sequence[ResidualTerm], sizes: list[int], starts: Array) -> ResidualTerm:
    rows = [start + np.arange(size)[term.rows] for term, size, start in zip(terms, sizes, starts)]
    return ResidualTerm(
        quantity=terms[0].quantity,
        rows=np.concatenate(rows),
        hat=_merged_hat([term.hat for term in terms]),
        loading=np.concatenate([term.loading for term in terms]),
        residual=np.concatenate([term.residual for term in terms]),
        of_weights=terms[0].of_weights,
        sample_hat=None if terms[0].sample_hat is None else _merged_regression([term.sample_hat for term in terms]),
    )


def _merged_hat(hats: Sequence[Any]) -> Hat | MeanHat:
    return concatenate(hats) if isinstance(hats[0], MeanHat) else _merged_regression(hats)


def _merged_regression(hats: Sequence[Any]) -> Hat:
    by_row = {
        name: concatenate([getattr(hat, name) for hat in hats])
        for name in ("features", "weight", "level", "level_root")
    }
    merged_hat: Hat = replace(hats[0], curvature=_by_row([hat.curvature for hat in hats]), **by_row)
    return merged_hat


def _by_row(values: Sequence[Array | float]) -> Array | float:
    """A number that holds for every row stays one number."""
    return values[0] if np.ndim(values[0]) == 0 else np.concatenate(values)


@dataclass(frozen=True, eq=False)
class LinearScores(Scores):
    """The scores of many `responses` of one fit, which are linear in the response. The `blocks` are the first one's.

    A loading on them has a row for each quantity of each response. An average over responses is scored once, as the
    response that is that average, so none of their own scores need ever be made.
    """

    responses: int = field(kw_only=True)
    of_response: Callable[[int], Scores] = field(kw_only=True)
    of_combination: Callable[[Array], Scores] = field(kw_only=True)
