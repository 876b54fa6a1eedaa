"""The result of every estimand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..core.errors import AbsentError, GRRError, choose, warn
from ..inference import hypotheses
from ..inference.covariance import Inference, Sampling
from ..inference.effects import Effects, Estimates
from ..notices.log import Log
from ..studies.options import ESTIMATORS
from ..studies.staggered import Aggregate, aggregate
from . import per_row
from .frames import adjusted_p_values, bootstrap_frame, estimate_frame
from .interop import TablePackages
from .record import Record
from .sampling import review_sampling, with_new_sampling
from .sensitivity import Sensitivity, analyse
from .weighting import Weighting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

WEAK_FIRST_STAGE = 10


@dataclass(frozen=True)
class Aggregation:
    kind: str
    window: tuple[float, float] | None = None


class Results(Weighting, TablePackages):
    """Estimates with their standard errors, balance and diagnostics.

    `params`, `bse` and the other statsmodels members are those of the headline estimator.
    """

    _STATE = ("_record", "_estimator", "_sampling", "_cautions", "_aggregation")

    def __init__(
        self,
        record: Record,
        estimator: str,
        sampling: Sampling,
        cautions: tuple[str, ...],
        aggregation: Aggregation | None,
    ) -> None:
        super().__init__(record)
        self._estimator, self._sampling, self._cautions, self._aggregation = (
            estimator,
            sampling,
            cautions,
            aggregation,
        )

    @classmethod
    def _checked(
        cls, record: Record, estimator: str, sampling: Sampling, aggregation: Aggregation | None = None
    ) -> Results:
        """A result whose standard errors exist, with the warnings that depend on how they are computed."""
        log, study = Log(), record.study
        review_sampling(record, sampling, log)
        has_own_error = study.effects.by_estimator[estimator][0].parts is not None
        if not has_own_error or (estimator == "RW" and study.pieces[0].fit.cross_fitted):
            source = "the weights' score" if has_own_error else "ARW"
            log.warn(
                f"With cross-fitting, {estimator} is not debiased. Its standard error is borrowed from {source}, and "
                "leaves out its bias; ARW is the safer headline."
            )
        result = cls(record, estimator, sampling, (), aggregation)
        result._inference = Inference.of(result._headline, sampling, log)
        if not np.isfinite(result._inference.errors).all():
            raise GRRError("The standard error overflows. Rescale the outcome and the sampling weights.")
        for name, strength in ({} if study.stages is None else result.first_stage["f_statistic"]).items():
            if not strength >= WEAK_FIRST_STAGE:
                log.warn(
                    f"The first stage of {name} is weak (F = {strength:.1f}), so the usual interval is unreliable. "
                    "Report anderson_rubin()."
                )
        result._cautions = tuple(log.warnings)
        return result

    def _changed(self, estimator: str, sampling: Sampling) -> Results:
        result = self._checked(self._record, estimator, sampling, self._aggregation)
        for message in result._cautions:
            if message not in self._cautions:
                warn(message)
        return result

    # The headline, as statsmodels has it

    @property
    def params(self) -> pd.Series:
        return self._series(self._inference.values)

    @property
    def bse(self) -> pd.Series:
        return self._series(self._inference.errors)

    @property
    def tvalues(self) -> pd.Series:
        return self._series(self._inference.statistics)

    @property
    def pvalues(self) -> pd.Series:
        return self._series(self._inference.p_values)

    @property
    def cov_type(self) -> str:
        is_matched = any(part.source.extra is not None for part in self._headline[0].parts or ())
        return "Abadie-Imbens" if is_matched else self._sampling.cov_type

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The lower and upper ends, in columns 0 and 1."""
        return pd.DataFrame(np.column_stack(self._inference.interval(alpha)), index=list(self._inference.names))

    def cov_params(self) -> pd.DataFrame:
        names = list(self._inference.names)
        return pd.DataFrame(self._inference.covariance.copy(), index=names, columns=names)

    def t_test(self, r_matrix: Any) -> Any:
        """Test each restriction: text such as 'd = 1', a matrix R, or a pair (R, q)."""
        return hypotheses.t_test(self._inference, r_matrix)

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> Any:
        """Test the restrictions jointly. `scalar` is there for statsmodels' sake: the statistic always is one."""
        return hypotheses.wald_test(self._inference, r_matrix)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The effect, and then whether to believe it."""
        from .summary import summarise

        return summarise(self, alpha)

    # Frames

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The headline: a row for each effect."""
        return estimate_frame(self._inference, alpha)

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each estimator, and for each effect if there are several."""
        frames = {name: estimate_frame(inference) for name, inference in self._by_estimator.items()}
        table = pd.concat(frames, names=["estimator", "term"])
        return table.droplevel("term") if len(self._inference.names) == 1 else table

    @property
    def potential_outcomes(self) -> pd.DataFrame:
        """Each arm's mean outcome in the target population; for a LATE, the instrument's arms."""
        if self._record.study.means is None:
            raise AbsentError(f"This {self._record.description.estimand} result has no arms' means. See params.")
        return estimate_frame(self._means).rename_axis("arm")

    @property
    def first_stage(self) -> pd.DataFrame:
        """The instrument's effect on take-up, with its F statistic."""
        table = estimate_frame(self._stages("first_stage")).iloc[1::2]
        return table.assign(f_statistic=table["statistic"] ** 2)

    @property
    def influence(self) -> pd.Series:
        """Each row's influence on the headline, without leverage; a frame if there are several effects."""
        return per_row.influence(self._record, self._headline)

    @property
    def nuisances(self) -> pd.DataFrame:
        """Each row's predictions and fold. ARW is the weighted mean of m + riesz * (outcome - gamma)."""
        return per_row.nuisances(self._record)

    # New results, without a refit

    def with_estimator(self, name: str) -> Results:
        """The same fit with 'ra', 'rw', 'arw' or 'tmle' as the headline."""
        estimator = choose("estimator", name, ESTIMATORS).upper()
        if estimator not in self._effects.by_estimator:
            raise GRRError(
                f"This fit has no {estimator}, only {', '.join(self._effects.by_estimator)}. Fit with an outcome model."
            )
        return self._changed(estimator, self._sampling)

    def with_covariance(self, cov_type: str | None = None, cluster: Any = None, data: Any = None) -> Results:
        """The same fit with other standard errors. A `cluster` that is given by name needs `data`."""
        return self._changed(self._estimator, with_new_sampling(self._record, self._sampling, cov_type, cluster, data))

    def aggregate(
        self, kind: Literal["event", "cohort", "overall"] = "overall", window: Sequence[float] | None = None
    ) -> Results:
        """Average a staggered design's cells by time since treatment, by cohort, or over all treated periods.

        `window=(low, high)` keeps the cells whose event time lies within, ends included.
        """
        if self._record.study.timing is None:
            raise GRRError("aggregate() needs grr.did on a long panel with more than two periods.")
        try:
            ends = None if window is None else (float(window[0]), float(window[1]))
        except (TypeError, ValueError, IndexError):
            raise GRRError(f"window={window!r} must be the first and last event time, such as (-3, 3).") from None
        aggregation = Aggregation(choose("kind", kind, ("event", "cohort", "overall")), ends)
        result = type(self)(self._record, self._estimator, self._sampling, self._cautions, aggregation)
        _ = result._inference  # so that an empty window fails here
        return result

    # Checks

    def bootstrap(self, reps: int = 1999, seed: int = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Multiplier-bootstrap intervals, by cluster if there are clusters. The band covers all effects jointly."""
        self._require_in_memory("bootstrap()")
        return bootstrap_frame(self._headline, self._sampling, reps, seed, alpha)

    def adjusted_pvalues(
        self, method: Literal["holm", "romano_wolf"] = "holm", reps: int = 1999, seed: int = 0
    ) -> pd.Series:
        """p-values that hold the family-wise error rate over this result's effects."""
        return self._series(adjusted_p_values(self._headline, self._sampling, method, reps, seed))

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        benchmark: str | Sequence[str | Sequence[str]] | None = None,
        data: Any = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """Bounds under a hidden confounder that explains `cf_y` of the residual variance and `cf_d` of α's.

        `benchmark` names covariates, or lists of them, whose own strength is measured by a refit on `data`.
        """
        self._require_in_memory("sensitivity()")
        return analyse(self, cf_y, cf_d, rho, benchmark, data, alpha)

    def equality_test(self) -> Any:
        """A Wald test that the effects are equal: across the groups of `by`, or else across all of them."""
        names, groups = self._inference.names, self._record.study.groups
        families: dict[str, list[int]] = {}
        for place, name in enumerate(names):
            group = next((group for group in groups if name.endswith(f"[{group}]")), None)
            families.setdefault("" if group is None else name.removesuffix(f"[{group}]"), []).append(place)
        identity = np.eye(len(names))
        contrasts = [identity[place] - identity[first] for first, *others in families.values() for place in others]
        if not contrasts:
            raise GRRError("equality_test() needs several effects to compare. Fit with by=, or with several arms.")
        return self.wald_test(np.array(contrasts))

    def pretrend_test(self) -> Any:
        """A Wald test that the event-time effects before treatment, and before any anticipation, are all zero."""
        timing = self._record.study.timing
        if timing is None:
            raise GRRError("pretrend_test() needs grr.did on a long panel with more than two periods.")
        is_event_study = self._aggregation is not None and self._aggregation.kind == "event"
        events = self if is_event_study else self.aggregate("event")
        assert events._aggregate is not None
        earlier = np.array([cell.lead > timing.anticipation for cell in events._aggregate.cells])
        if not earlier.any():
            raise GRRError("There are no effects before treatment to test: that takes two untreated periods.")
        tested = {cell.event for cell, is_earlier in zip(events._aggregate.cells, earlier) if is_earlier}
        pairs = zip(timing.cells, self._record.study.pieces)
        if any(cell.event in tested and piece.cell.moments.count[1] == 1 for cell, piece in pairs):
            warn(
                "This test counts a cohort of one unit as free of noise, so its p-value is far too small. Refit "
                "without such cohorts, or test a window that they are not in."
            )
        return events.wald_test(np.eye(len(earlier))[earlier])

    def anderson_rubin(self, alpha: float = 0.05) -> Any:
        """A confidence set for the LATE that is valid however weak the instrument; with `by`, a dict of them."""
        stages = self._stages("anderson_rubin()")
        pairs = {name: slice(2 * place, 2 * place + 2) for place, name in enumerate(self._inference.names)}
        critical = stages.critical_value(alpha)
        sets = {
            name: hypotheses.anderson_rubin(stages.values[pair], stages.covariance[pair, pair], critical)
            for name, pair in pairs.items()
        }
        return next(iter(sets.values())) if len(sets) == 1 else sets

    def plot(self, *, ax: Axes | None = None, **options: Any) -> Axes:
        """The estimates with their intervals; for a staggered design, the event study."""
        from .plots import plot_estimates

        return plot_estimates(self, ax=ax, **options)

    # What the members above are computed from

    @cached_property
    def _aggregate(self) -> Aggregate | None:
        study, aggregation = self._record.study, self._aggregation
        if aggregation is None or study.timing is None:
            return None
        return aggregate(study.effects, study.timing, aggregation.kind, aggregation.window)

    @property
    def _effects(self) -> Estimates:
        return self._record.study.effects if self._aggregate is None else self._aggregate.effects

    @property
    def _headline(self) -> tuple[Effects, ...]:
        return self._effects.headline(self._estimator)

    @cached_property
    def _inference(self) -> Inference:
        return Inference.of(self._headline, self._sampling)

    @cached_property
    def _by_estimator(self) -> dict[str, Inference]:
        return {
            name: self._inference if name == self._estimator else Inference.of(splits, self._sampling)
            for name, splits in self._effects.by_estimator.items()
        }

    @cached_property
    def _means(self) -> Inference:
        assert self._record.study.means is not None
        return Inference.of(self._record.study.means.headline(self._estimator), self._sampling)

    def _stages(self, member: str) -> Inference:
        if self._record.study.stages is None:
            raise AbsentError(f"{member} belongs to grr.late, which has an instrument.")
        return Inference.of(self._record.study.stages.headline(self._estimator), self._sampling)

    @property
    def _control_mean(self) -> float:
        """The control arm's mean in the target population, where one effect of two arms' means has one."""
        study = self._record.study
        is_plain = (
            study.means is not None and len(study.pieces) == 1 and np.count_nonzero(study.pieces[0].contrasts[0]) == 2
        )
        if study.means is None or not is_plain:
            return np.nan
        return float(np.median([split.values[0] for split in study.means.by_estimator[self._estimator]]))

    @property
    def _sampling_if_any(self) -> Sampling | None:
        return self._sampling

    @property
    def _warnings(self) -> tuple[str, ...]:
        return super()._warnings + self._cautions

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(np.array(values), index=self._index.copy(deep=True), copy=False)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._inference.names)
