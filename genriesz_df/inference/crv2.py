"""CRV2: each cluster's residuals over the root of I − H_gg, with Bell and McCaffrey's degrees of freedom."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.blocks import Blocks
from ..core.errors import GRRError
from ..core.matrices import Array
from .covariance import CRV3
from .effects import Effects
from .satterthwaite import Working, WorkingCovariance, degrees_of_freedom
from .scores import ResidualTerm, ScoreBlock, Scores, merged
from .strata import SmallLevels


class CRV2(CRV3):
    name = "CRV2"
    power = 0.5

    def small_sample_factor(self, clusters: int) -> float:
        return 1.0

    def blocks(self, source: Scores) -> Blocks[ScoreBlock]:
        """One block, kept until the degrees of freedom have been found."""
        if source.blocks.value.lazy:
            raise GRRError("A Dask frame does not support cov_type='CRV2'. Use 'CRV3', or pass data.compute().")
        if self._memo.get("last", (None,))[0] is not source:
            self._memo["last"] = source, Blocks([merged(source.blocks.value.collect())])
        blocks: Blocks[ScoreBlock] = self._memo["last"][1]
        return blocks

    def residual_scale(self, block: ScoreBlock, small: list[SmallLevels]) -> Array | None:
        """A level's estimated effect is in the spread of the effect too, with a share of its noise. Count that once."""
        if block.strata is None or not small or self.of_sample:
            return None
        levels = small[0]
        level = block.strata.levels[:, 0]
        is_measured = levels.lone_rows[level, block.strata.side] == 0
        is_weighted = np.ndim(block.target_share) == 0 or block.target_share == 0
        return np.sqrt(np.maximum(1 - levels.concentration[level] * (is_measured & is_weighted), 0))

    def degrees_by_effect(self, effects: Effects) -> Array:
        if not self.size:  # a file without rows keeps the least that its effects had
            return super().degrees_by_effect(effects)
        parts: list[list[tuple[float, Working]]] = [[] for _ in effects.names]
        for part in effects.parts or ():
            for effect, loading in zip(part.effects, part.loading.T):
                if part.source.has_leverage and (size := loading[np.argmax(np.abs(loading))]):
                    parts[effect].append((size**2, self._working(part.source, tuple(np.round(loading / size, 12)))))
        self._memo.pop("last", None)
        return np.minimum([degrees_of_freedom(own) for own in parts], self.degrees_of_freedom)

    def _working(self, source: Scores, contrast: tuple[float, ...]) -> Working:
        """Of one contrast of the source's quantities: its regressions, and the variance that they cannot measure."""
        if (source, contrast) not in self._memo:
            small = self.small_levels(source)
            block = self.as_asked(self.blocks(source).collect()[0], small)
            codes = self.clusterings[0].codes
            assert codes is not None
            clusters, cluster = np.unique(codes[block.position], return_inverse=True)
            count = len(clusters)
            is_unmeasured, owner = _unmeasured(block, small, cluster)
            regressions = []
            across = np.zeros(count)
            for term, loading, corrected in self._by_regression(block, cluster, contrast):
                weight = block.weight[term.rows]
                lost = is_unmeasured[term.rows]
                across += np.bincount(owner[term.rows], (weight * loading * lost) ** 2, count)
                regressions.append(
                    WorkingCovariance.of(term.hat, weight * corrected * ~lost, cluster[term.rows], count)
                )
            self._memo[source, contrast] = Working(clusters, regressions, across)
        working: Working = self._memo[source, contrast]
        return working

    def _by_regression(
        self, block: ScoreBlock, cluster: Array, contrast: tuple[float, ...]
    ) -> list[tuple[ResidualTerm, Array, Array]]:
        """A term of each regression, with its loading in the contrast before and after the correction."""
        terms = [term for term in block.terms if term.of_weights] or list(block.terms)
        by_rows: dict[Any, list[ResidualTerm]] = {}
        for term in terms:
            by_rows.setdefault(tuple(np.arange(len(cluster))[term.rows][:1]), []).append(term)
        found = []
        for alike in by_rows.values():
            factors = np.array([contrast[term.quantity] for term in alike])
            if all(np.array_equal(term.loading, alike[0].loading) for term in alike[1:]) and len(alike) > 1:
                # Arms that are fitted together have one loading, and each its own rows' residuals.
                factors = np.sqrt(np.mean(factors**2, keepdims=True))
            loading = sum(factor * term.loading for factor, term in zip(factors, alike))
            change = sum(factor * self.loading_change(term, block) for factor, term in zip(factors, alike))
            found.append((alike[0], np.asarray(loading), np.asarray(loading + change)))
        return found


def _unmeasured(block: ScoreBlock, small: list[SmallLevels], cluster: Array) -> tuple[Array, Array]:
    """The rows whose noise is measured across levels, and one cluster to stand for each of those levels."""
    if block.strata is None or not small:
        return np.zeros(len(cluster), dtype=bool), cluster
    level = block.strata.levels[:, 0]
    first = np.zeros(len(small[0].mended), dtype=cluster.dtype)
    first[level] = cluster
    return small[0].unmeasured[level], np.where(small[0].one_square[level], first[level], cluster)
