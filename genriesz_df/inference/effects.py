"""Estimates with each row's influence on them. Contrasts, ratios and aggregates are arithmetic on these."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..core.blocks import Blocks, Deferred, concatenate
from ..core.matrices import Array, Matrix, dense, hstack
from ..core.passes import in_lockstep
from .leverage import Leverage, MeanLeverage
from .strata import Strata, StrataRows

# Each row's influence on some estimates, in the parts that a covariance corrects for leverage.


@dataclass(frozen=True)
class ResidualTerm:
    """The part `loading` · `residual` of one quantity's influence, on the block's `rows` that a regression fitted.

    Terms with the same hat and loading, such as those of several outcomes, share one `memo`.
    """

    quantity: int
    rows: slice | Array
    hat: Leverage | MeanLeverage
    loading: Array
    residual: Array
    of_weights: bool = True  # and not of the outcome model
    sample_hat: Leverage | None = None  # in place of `hat` when the spread of the effect is left out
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


@dataclass(frozen=True)
class LevelRows:
    """`levels` has a column for each set of fixed effects."""

    position: Array
    levels: Array
    cluster: Array | None = None


@dataclass(frozen=True, eq=False)
class Regressors:
    """What the conventional small-sample factors count in a regression: its `slopes`, and each set's levels."""

    slopes: int
    level_counts: tuple[int, ...]
    rows: Blocks[LevelRows]


@dataclass(frozen=True, eq=False)
class InfluenceFunction:
    """The influence of one estimator on one fit. `rows` and `parameters` are HC1's n and k.

    `extra` is a covariance that no row carries: matching's reuse of rows, or all of it in a file without rows.
    `signal` takes these scores and a loading to a `signals.Signal`, where the models have equations. No file holds it.

    The last five fields serve the default rule. `donors` has, for each arm, the one whose noise may stand in for its
    own. `rare_events` is the variance that each quantity gains from an event and a non-event. `weighted_like` is
    another response's scores, with the same weights and leverage. `by_way` has, in a file without rows, the two-way and
    the one-way covariances.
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
    signal: Callable[[InfluenceFunction, Array], Any] | None = None
    sums_per_cluster: float = np.inf  # that the jackknife needs for all the responses, if partitions split the clusters
    regressors: Regressors | None = None
    bias: Array | None = None  # of each quantity at worst, where the intervals allow for it
    donors: tuple[int, ...] = ()
    rare_events: Array | None = None
    fold_inflation: float = 1.0  # of the variance, for the spread between the folds or for a leave-out instrument
    weighted_like: InfluenceFunction | None = None
    by_way: tuple[Matrix, ...] = ()

    @property
    def geometry(self) -> InfluenceFunction:
        return self.weighted_like or self

    @classmethod
    def known(
        cls, position: Array, values: Array, extra: Array | None = None, is_spread: bool = False
    ) -> InfluenceFunction:
        """Scores given outright, as weight · influence. With `extra`, they are matching's.

        `is_spread` marks those of the population's make-up, which the effect in the sample does not have.
        """
        block = ScoreBlock(
            position, np.ones(len(position)), values, plug_in=values if is_spread else None, target_share=0.0
        )
        return cls(Deferred.of(Blocks([block])), extra=extra, has_leverage=False, is_matched=extra is not None)

    @classmethod
    def without_rows(cls, covariance: Matrix, is_matched: bool, degrees: Array) -> InfluenceFunction:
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


def _merged_hat(hats: Sequence[Any]) -> Leverage | MeanLeverage:
    return concatenate(hats) if isinstance(hats[0], MeanLeverage) else _merged_regression(hats)


def _merged_regression(hats: Sequence[Any]) -> Leverage:
    by_row = {
        name: concatenate([getattr(hat, name) for hat in hats])
        for name in ("features", "weight", "level", "level_root")
    }
    merged_hat: Leverage = replace(hats[0], curvature=_by_row([hat.curvature for hat in hats]), **by_row)
    return merged_hat


def _by_row(values: Sequence[Array | float]) -> Array | float:
    """A number that holds for every row stays one number."""
    return values[0] if np.ndim(values[0]) == 0 else np.concatenate(values)


@dataclass(frozen=True, eq=False)
class LinearInfluence(InfluenceFunction):
    """The scores of many `responses` of one fit, which are linear in the response. The `blocks` are the first one's.

    A loading on them has a row for each quantity of each response. An average over responses is scored once, as the
    response that is that average, so none of their own scores need ever be made.
    """

    responses: int = field(kw_only=True)
    of_response: Callable[[int], InfluenceFunction] = field(kw_only=True)
    of_combination: Callable[[Array], InfluenceFunction] = field(kw_only=True)


# Estimates with their influence. Contrasts, ratios and aggregates are arithmetic on these.


FEW_COLUMNS = 100
ROUNDING = 1e-14


@dataclass(frozen=True)
class Part:
    """A source's share of the influence: its scores times `loading`, which has a column for each of `effects`.

    A cell of a staggered design touches one effect among thousands, so only the places that it touches are held. In
    a file without rows, one source stands behind all the effects, and `loading` may be sparse.
    """

    source: InfluenceFunction
    effects: Array
    loading: Matrix

    def by_response(self) -> list[Part]:
        """With the responses of linear scores apart."""
        source = self.source
        if not isinstance(source, LinearInfluence):
            return [self]
        loadings = dense(self.loading).reshape(source.responses, -1, len(self.effects))
        return [
            Part(source.of_response(place), self.effects[touched], loadings[place][:, touched])
            for place, touched in enumerate(np.flatnonzero(own.any(axis=0)) for own in loadings)
            if len(touched)
        ]

    def condensed(self) -> list[Part]:
        """The same influence from as few responses as will do: one, for an average of a cohort's periods."""
        source = self.source
        if not isinstance(source, LinearInfluence):
            return [self]
        if 2 * len(self.effects) > source.responses:
            return self.by_response()
        loadings = dense(self.loading).reshape(source.responses, -1)
        size = np.abs(loadings).max(axis=0)
        combinations, values, _ = np.linalg.svd(loadings[:, size > 0] / size[size > 0], full_matrices=False)
        combinations = combinations[:, values > ROUNDING * values.max(initial=0)].T
        if len(combinations) >= np.count_nonzero(loadings.any(axis=1)):
            return self.by_response()
        return [
            Part(source.of_combination(own), self.effects, (own @ loadings).reshape(-1, len(self.effects)))
            for own in combinations
        ]


class Key(NamedTuple):
    """What an effect is of. It prints as `term[part][group]`, and no code reads that text back.

    The `part` is such as 'direct', 'q=0.5' or 'cohort=2004, time=2006', and has a `place` if it lies along an axis.
    `groups` holds the group of by=, and then the label in a combination.
    """

    term: str
    part: str = ""
    place: float | None = None
    groups: tuple[str, ...] = ()

    def __str__(self) -> str:
        name = f"{self.term}[{self.part}]" if self.part else self.term
        return name + "".join(f"[{group}]" for group in self.groups) if self.groups else name

    def within(self, group: str) -> Key:
        return self._replace(groups=(*self.groups, group)) if group else self


Names = Sequence[Key | str]


def as_keys(names: Names) -> tuple[Key, ...]:
    return tuple(Key(name) if isinstance(name, str) else name for name in names)


@dataclass(frozen=True)
class Effects:
    """`loadings` has one entry for each source, and is None for estimates that have no valid standard error."""

    keys: tuple[Key, ...]
    values: Array
    loadings: tuple[Part, ...] | None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.keys))

    @cached_property
    def parts(self) -> tuple[Part, ...] | None:
        """The loadings, with a source for each response."""
        return None if self.loadings is None else tuple(part for own in self.loadings for part in own.by_response())

    @cached_property
    def by_effect(self) -> list[list[tuple[Part, int]]]:
        """For each effect, the `parts` that touch it, with its column in their loadings."""
        found: list[list[tuple[Part, int]]] = [[] for _ in self.keys]
        for part in self.parts or ():
            for column, effect in enumerate(part.effects.tolist()):
                found[effect].append((part, column))
        return found

    @cached_property
    def condensed(self) -> tuple[Part, ...]:
        """The loadings, on the fewest sources that give the same influence."""
        return tuple(part for own in self.loadings or () for part in own.condensed())

    @classmethod
    def of(cls, names: Names, values: Array, source: InfluenceFunction | None) -> Effects:
        parts = None if source is None else (Part(source, np.arange(len(values)), np.eye(len(values))),)
        return cls(as_keys(names), values, parts)

    def transform(self, names: Names, values: Array, jacobian: Matrix) -> Effects:
        """The delta method. `jacobian` has a row for each new effect, and may be sparse."""
        if self.loadings is None:
            return Effects(as_keys(names), values, None)
        by_column = jacobian if isinstance(jacobian, np.ndarray) else jacobian.tocsc()
        parts = []
        for part in self.loadings:
            reached, slopes = _columns(by_column, part.effects)
            loading = dense(part.loading @ slopes.T)
            touched = loading.any(axis=0)
            if touched.all():
                parts += [Part(part.source, reached, loading)] if len(reached) else []
            elif touched.any():
                parts.append(Part(part.source, reached[touched], loading[:, touched]))
        return Effects(as_keys(names), values, tuple(parts))

    def linear(self, names: Names, matrix: Matrix) -> Effects:
        return self.transform(names, matrix @ self.values, matrix)

    def reordered(self, order: Array) -> Effects:
        """The same effects, with the one at `order[0]` first."""
        place = np.argsort(order)
        loadings = self.loadings and tuple(replace(part, effects=place[part.effects]) for part in self.loadings)
        return Effects(tuple(self.keys[at] for at in order.tolist()), self.values[order], loadings)

    def within(self, group: str) -> Effects:
        return replace(self, keys=tuple(key.within(group) for key in self.keys))

    @property
    def is_matched(self) -> bool:
        return any(part.source.is_matched for part in self.loadings or ())

    @cached_property
    def worst_bias(self) -> Array:
        total = np.zeros(len(self.keys))
        for part in self.loadings or ():
            if part.source.bias is not None:
                total[part.effects] += abs(part.loading).T @ part.source.bias
        return total

    @property
    def lacks_leverage(self) -> bool:
        """Whether they are of a regression with so many fixed effects that its leverage is out of reach."""
        return any(part.source.regressors and not part.source.has_leverage for part in self.loadings or ())

    def take(self, places: Sequence[int], names: Names | None = None) -> Effects:
        selection = sparse.identity(len(self.keys), format="csr")[list(places)]
        return self.linear([self.keys[at] for at in places] if names is None else names, selection)

    @property
    def is_lazy(self) -> bool:
        """Whether the scores lie in the partitions of a Dask frame."""
        return any(in_lockstep(lambda part: part.source.blocks.value.lazy, self.condensed))  # each may take a pass

    @staticmethod
    def stack(many: Sequence[Effects]) -> Effects:
        if len(many) == 1:
            return many[0]
        keys = tuple(key for one in many for key in one.keys)
        values = np.concatenate([one.values for one in many])
        by_source: dict[InfluenceFunction, list[Part]] = {}
        start = 0
        for one in many:
            if one.loadings is None:
                return Effects(keys, values, None)
            for part in one.loadings:
                by_source.setdefault(part.source, []).append(Part(part.source, part.effects + start, part.loading))
            start += len(one.keys)
        return Effects(keys, values, tuple(map(_side_by_side, by_source.values())))


def _columns(jacobian: Matrix, places: Array) -> tuple[Array, Matrix]:
    """The rows that some columns may reach, and those columns on them, at no cost for a sparse matrix's other rows."""
    if isinstance(jacobian, np.ndarray) or len(places) > FEW_COLUMNS:
        return np.arange(jacobian.shape[0]), jacobian[:, places]
    if len(places) == 1:
        span = slice(*jacobian.indptr[places[0] : places[0] + 2])
        return jacobian.indices[span].astype(np.intp), jacobian.data[span, None]
    starts, counts = jacobian.indptr[places], jacobian.indptr[places + 1] - jacobian.indptr[places]
    entries = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    reached, row = np.unique(jacobian.indices[entries], return_inverse=True)
    slopes = np.zeros((len(reached), len(places)))
    slopes[row, np.repeat(np.arange(len(places)), counts)] = jacobian.data[entries]
    return reached.astype(np.intp), slopes


def _side_by_side(parts: list[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    effects = np.concatenate([part.effects for part in parts])
    return Part(parts[0].source, effects, hstack([part.loading for part in parts]))


@dataclass(frozen=True)
class Estimates:
    """The same effects by every estimator, each on every repeated split."""

    by_estimator: dict[str, tuple[Effects, ...]]

    @property
    def names(self) -> tuple[str, ...]:
        return next(iter(self.by_estimator.values()))[0].names

    @property
    def keys(self) -> tuple[Key, ...]:
        return next(iter(self.by_estimator.values()))[0].keys

    def map(self, function: Callable[[Effects], Effects]) -> Estimates:
        return Estimates({name: tuple(map(function, splits)) for name, splits in self.by_estimator.items()})

    def linear(self, names: Names, matrix: Array) -> Estimates:
        return self.map(lambda effects: effects.linear(names, matrix))

    def without(self, *estimators: str) -> Estimates:
        return Estimates({name: splits for name, splits in self.by_estimator.items() if name not in estimators})

    def headline(self, estimator: str) -> tuple[Effects, ...]:
        """An estimator's splits. One with no standard error of its own borrows ARW's."""
        splits = self.by_estimator[estimator]
        if splits[0].loadings is not None:
            return splits
        return tuple(replace(own, loadings=lent.loadings) for own, lent in zip(splits, self.by_estimator["ARW"]))

    @staticmethod
    def stack(many: Sequence[Estimates]) -> Estimates:
        """By the estimators that all of them have."""
        shared = [name for name in many[0].by_estimator if all(name in one.by_estimator for one in many)]
        splits = {name: zip(*(one.by_estimator[name] for one in many)) for name in shared}
        return Estimates({name: tuple(map(Effects.stack, splits[name])) for name in shared})
