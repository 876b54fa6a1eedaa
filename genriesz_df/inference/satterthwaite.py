"""Covariances in which each effect has degrees of freedom of its own, and CRV2, the first of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..core.blocks import Blocks
from ..core.matrices import Array, Matrix
from ..core.passes import in_lockstep, partition_number
from .clustered import CRV3, ByCluster, change_by_solves
from .covariance import Covariance
from .effects import Effects, InfluenceFunction, Part, ResidualTerm, ScoreBlock
from .strata import SmallLevels
from .totals import Product, narrowed
from .working import Sums, Working, regression_sums

T = TypeVar("T")
Contrast = tuple[float, ...]

MANY_DEGREES = 2000  # With more, t is within 0.1% of the normal. A unit with less than one such share is light.


@dataclass(frozen=True)
class UnitCensus:
    """Sums over the units, with an entry for each quantity, of their uncorrected loadings l and their residuals e."""

    units: Array  # that have a loading
    number: Array  # the sum of theirs, which names one that is alone
    total: Array  # Σ l
    squares: Array  # Σ l², over rows
    squared_squares: Array  # of each unit's Σ l²
    squared_totals: Array  # of each unit's Σ l
    fourth_totals: Array
    rows: Array
    pairs: Array  # of rows within a unit
    residual_squares: Array
    residual_products: Array  # within those pairs
    of_weights: Array  # the rows whose loading is a weight

    @property
    def correlation(self) -> float:
        """That of the residuals within a cluster."""
        pairs, variance = self.pairs.sum(), self.residual_squares.sum() / max(1, self.rows.sum())
        return float(np.clip(self.residual_products.sum() / pairs / variance, 0, 1)) if pairs and variance else 0.0

    @property
    def least_degrees(self) -> float:
        """About the fewest that any contrast has, whether the variance is all noise or all shocks."""
        both = np.array([[self.squares, self.squared_squares], [self.squared_totals, self.fourth_totals]])
        traces, squares = both[:, 0], both[:, 1]
        return float((traces[squares > 0] ** 2 / squares[squares > 0]).min(initial=np.inf))


def carrying_terms(block: ScoreBlock) -> list[tuple[int, ResidualTerm]]:
    """Those that carry the noise, with their places. Scores without influence only correct those of others."""
    of_weights = [own for own in enumerate(block.terms) if own[1].of_weights]
    return of_weights or (list(enumerate(block.terms)) if block.influence.any() else [])


def _census_of_rows(block: ScoreBlock) -> Array:
    sums = np.zeros((12, block.influence.shape[1]))
    for _, term in carrying_terms(block):
        loading = block.weight[term.rows] * term.loading
        squares = loading * loading
        count, second, fourth = np.count_nonzero(loading), squares.sum(), squares @ squares
        number = _numbered(block.position[term.rows][loading != 0])[0] if count == 1 else 0
        sums[:7, term.quantity] += count, number, loading.sum(), second, fourth, second, fourth
        sums[-1, term.quantity] += count * term.of_weights
    return sums


def _by_cluster(block: ScoreBlock, cluster: Array) -> ByCluster:
    """For each quantity: the rows with a loading, Σ l, Σ l², Σ e, Σ e², and the rows with a weight."""
    codes, place = _distinct(cluster)
    sums = np.zeros((len(codes), 6, block.influence.shape[1]))
    for _, term in carrying_terms(block):
        loading = block.weight[term.rows] * term.loading
        residual = term.residual * (loading != 0)
        for kind, values in enumerate((loading != 0, loading, loading**2, residual, residual**2)):
            sums[:, kind, term.quantity] += np.bincount(place[term.rows], values, len(codes))
        sums[:, 5, term.quantity] = sums[:, 0, term.quantity] * term.of_weights
    return ByCluster(codes, sums.reshape(len(codes), -1))


def _census_of_clusters(found: ByCluster) -> Array:
    by_kind = found.sums.reshape(len(found.codes), 6, -1).transpose(1, 0, 2)
    rows, total, squares, residual, residual_squares, of_weights = by_kind
    of_loadings = [rows > 0, found.codes[:, None] * (rows > 0), total, squares, squares**2, total**2, total**4]
    of_residuals = [rows, rows * (rows - 1), residual_squares, residual**2 - residual_squares]
    return np.sum([*of_loadings, *of_residuals, of_weights], axis=1, dtype=float)


def _distinct(units: Array) -> tuple[Array, Array]:
    """Those that occur, in order, and each row's place among them."""
    narrow = narrowed(units)
    occurs = np.bincount(narrow) > 0
    place = (np.cumsum(occurs) - 1)[narrow]
    codes = np.empty(np.count_nonzero(occurs), dtype=np.int64)
    codes[place] = units
    return codes, place


def _numbered(units: Array) -> Array:
    """Each of a Dask frame's partitions numbers its own rows from zero."""
    return units.astype(np.int64) + (partition_number() << 32)


@dataclass(frozen=True)
class _Piece:
    """What a block adds to a `Working`; and by row, the variance in the levels that have one square."""

    working: Working
    levels: Array
    units: Array
    squares: Array


class Satterthwaite(Covariance):
    """What the degrees of freedom need of each source. A unit is a cluster, or without clusters a position."""

    has_shocks = False

    def census(self, source: InfluenceFunction, may_split: bool = True) -> UnitCensus:
        if (source, "census") not in self._memo:
            if may_split and self._splits_clusters(source):
                found = source.blocks.value.sum(lambda block: _by_cluster(block, self.clusters_of(block)))
                sums = _census_of_clusters(found)
            else:
                sums = self.blocks(source).sum(partial(self._census_of_block, source.blocks.value.cluster_codes))
            self._memo[source, "census"] = UnitCensus(*sums)
        census: UnitCensus = self._memo[source, "census"]
        return census

    def _census_of_block(self, cluster_codes: int, block: ScoreBlock) -> Array:
        if not self.clusterings:
            return _census_of_rows(block)
        return _census_of_clusters(_by_cluster(block, self.units_of(block, cluster_codes)))

    def units_of(self, block: ScoreBlock, cluster_codes: int) -> Array:
        """Numbers that hold across blocks and sources. With `cluster_codes`, partitions number the clusters alike."""
        if not self.clusterings:
            return _numbered(block.position)
        if (codes := self.clusterings[0].codes) is not None:
            return codes[block.position].astype(np.int64)
        return self.clusters_of(block).astype(np.int64) if cluster_codes else _numbered(self.clusters_of(block))

    def _splits_clusters(self, source: InfluenceFunction) -> bool:
        """Whether the scores are summed over partitions that have not been shuffled."""
        return False

    def variances(self, effects: Effects) -> Array:
        return self._with_censuses(effects, super().variances)

    def compact_matrix(self, effects: Effects) -> Matrix:
        return self._with_censuses(effects, super().compact_matrix)

    def _with_censuses(self, effects: Effects, compute: Callable[[Effects], T]) -> T:
        """On Dask, they share the pass."""
        if self.size or not effects.is_lazy:
            return compute(effects)
        tasks: list[Callable[[], Any]] = [partial(compute, effects)]
        sources = [part.source for part in effects.condensed]  # several are brought together by a shuffle
        tasks += [partial(self.census, source, len(sources) == 1) for source in sources if source.has_leverage]
        found: T = in_lockstep(lambda task: task(), tasks)[0]
        return found

    def _by_block(self, part: Part, product: Product) -> Matrix:
        """In memory too the census comes along, since the blocks are made afresh for each pass."""
        source = part.source
        if source.blocks.value.lazy or (source, "census") in self._memo:
            return super()._by_block(part, product)
        total, sums = self._scored(source).sum(
            lambda pair: (self._of_block(pair[0], pair[1] @ part.loading, product), self._census_of_block(0, pair[0]))
        )
        self._memo[source, "census"] = UnitCensus(*sums)
        return total

    def working(self, source: InfluenceFunction, contrast: Contrast) -> Working:
        """Of one contrast of the source's quantities."""
        source = source.geometry
        if (source, contrast) not in self._memo:
            census = self.census(source)
            is_crowded = census.units.sum() > MANY_DEGREES
            least = is_crowded * np.square(contrast) @ census.squares / (MANY_DEGREES + 0.5)
            solves = self._memo.get((source, "solves"))
            small = self.small_levels(source)
            blocks: Blocks[ScoreBlock] = self.blocks(source) if solves is None else source.blocks.value
            piece = partial(self._piece, small, contrast, source.blocks.value.cluster_codes, solves)
            pieces = blocks.sum(lambda block: [piece(0 if solves else least, self.as_asked(block, small))])
            self._memo[source, contrast] = _joined(pieces).heavier_than(least)
        working: Working = self._memo[source, contrast]
        return working

    def _piece(
        self,
        small: list[SmallLevels],
        contrast: Contrast,
        cluster_codes: int,
        solves: Sequence[ByCluster] | None,
        least: float,
        block: ScoreBlock,
    ) -> _Piece:
        numbers = self.units_of(block, cluster_codes)
        units, unit = _distinct(numbers)
        level = np.zeros(len(unit), dtype=np.intp)
        is_unmeasured = has_one_square = np.zeros(len(unit), dtype=bool)
        if block.strata is not None and small:
            level = block.strata.levels[:, 0]
            is_unmeasured, has_one_square = small[0].unmeasured[level], small[0].one_square[level]
        sums: dict[Hashable, Sums] = {}
        squares, totals = np.zeros((2, len(units)))
        lost = np.zeros(len(unit))
        uncorrected = 0.0
        for term, loading, corrected in self._by_regression(block, contrast, solves):
            weight, own = block.weight[term.rows], unit[term.rows]
            uncorrected += np.sum((weight * loading) ** 2)
            lost[term.rows] += (weight * loading * is_unmeasured[term.rows]) ** 2
            corrected = weight * corrected * ~is_unmeasured[term.rows]
            squares += np.bincount(own, corrected**2, len(units))
            totals += np.bincount(own, corrected, len(units))
            for kind, found in enumerate(regression_sums(term.hat, corrected, own, len(units), self.has_shocks)):
                sums[term.quantity, kind] = found
        unmeasured = np.bincount(unit, lost * ~has_one_square, len(units))
        working = Working(units, squares, totals, unmeasured, sums, uncorrected=uncorrected).heavier_than(least)
        return _Piece(working, level[has_one_square], numbers[has_one_square], lost[has_one_square])

    def _by_regression(
        self, block: ScoreBlock, contrast: Contrast, solves: Sequence[ByCluster] | None
    ) -> Iterator[tuple[ResidualTerm, Array, Array]]:
        """A term of each regression, with its loading in the contrast before and after the correction."""
        by_rows: dict[Any, list[tuple[int, ResidualTerm]]] = {}
        for place, term in carrying_terms(block):
            for first in block.position[term.rows][:1]:  # a block may lack an arm
                by_rows.setdefault(first, []).append((place, term))
        for alike in by_rows.values():
            places, terms = zip(*alike)
            factors = np.array([contrast[term.quantity] for term in terms])
            if len(terms) > 1 and all(np.array_equal(term.loading, terms[0].loading) for term in terms[1:]):
                # Arms that are fitted together have one loading, and each its own rows' residuals.
                factors = np.sqrt(np.mean(factors**2, keepdims=True))
            loading = change = np.zeros(len(terms[0].loading))
            for factor, place, term in zip(factors, places, terms):
                if factor and solves is None:
                    change = change + factor * self.loading_change(term, block)
                elif factor and solves is not None:
                    change = change + factor * change_by_solves(term, self.clusters_of(block)[term.rows], solves[place])
                loading = loading + factor * term.loading
            if factors.any():
                yield terms[0], loading, loading + change


def _joined(pieces: list[_Piece]) -> Working:
    """The last of its units stands for each level that has one square."""
    workings = [piece.working for piece in pieces]
    levels, units, squares = (
        np.concatenate([getattr(piece, name) for piece in pieces]) for name in ("levels", "units", "squares")
    )
    if len(levels):
        last = np.zeros(levels.max() + 1, dtype=np.int64)
        np.maximum.at(last, levels, units)
        owners, owner = np.unique(last[levels], return_inverse=True)
        zeros = np.zeros(len(owners))
        workings.append(Working(owners, zeros, zeros, np.bincount(owner, squares), {}))
    return Working.joined(workings)


def contrasts_in(effects: Effects) -> Iterator[tuple[int, InfluenceFunction, Contrast, float]]:
    """Each effect's place, with each contrast of a source that is in it, and the size of that."""
    for part in effects.parts or ():
        if part.source.has_leverage:
            for effect, loading in zip(part.effects.tolist(), part.loading.T.tolist()):
                if size := max(loading, key=abs):
                    yield effect, part.source, tuple(round(one / size, 12) for one in loading), abs(size)


class CRV2(Satterthwaite, CRV3):
    """Each cluster's residuals over the root of I − H_gg, with Bell and McCaffrey's degrees of freedom."""

    name = "CRV2"
    power = 0.5
    pools_degrees = True

    def small_sample_factor(self, clusters: int) -> float:
        return 1.0

    def residual_scale(self, block: ScoreBlock, small: list[SmallLevels]) -> Array | None:
        """A level's estimated effect is in the spread of the effect too, with a share of its noise. Count that once."""
        if block.strata is None or not small or self.of_sample:
            return None
        levels = small[0]
        level = block.strata.levels[:, 0]
        is_measured = levels.lone_rows[level, block.strata.side] == 0
        is_weighted = np.ndim(block.target_share) == 0 or block.target_share == 0
        return np.sqrt(np.maximum(1 - levels.concentration[level] * (is_measured & is_weighted), 0))

    def _splits_clusters(self, source: InfluenceFunction) -> bool:
        return self._spares_shuffle(source)

    def degrees_by_effect(self, effects: Effects) -> Array:
        """The noise of different fits counts as independent."""
        if self._lacks_rows(effects.parts or ()):
            return super().degrees_by_effect(effects)
        found = list(contrasts_in(effects))
        distinct = dict.fromkeys((source.geometry, contrast) for _, source, contrast, _ in found)
        in_lockstep(lambda own: self.working(*own), distinct)
        parts: list[list[Working]] = [[] for _ in effects.keys]
        for effect, source, contrast, size in found:
            parts[effect].append(self.working(source, contrast).times(size, len(parts[effect])))
        self._memo.pop("last", None)
        degrees = [Working.joined(own).spread().degrees if own else np.inf for own in parts]
        return np.minimum(degrees, self.degrees_of_freedom)
