"""Reasons to doubt a standard error, an interval or a test."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import counted, shown
from .base import Caution

_REDRAW = (
    "If the treatment is as good as random, randomization_test(data) gives p-values that hold with so few (though not "
    "for switchers or triple differences)."
)
WHOLE_SAMPLE = "the sample"  # stands for the arm, where an estimand has none


def _way_out(arm: str) -> str:
    return "" if arm == WHOLE_SAMPLE else f" {_REDRAW}"


@dataclass(frozen=True)
class FewClusters(Caution):
    name: str
    count: int

    def __str__(self) -> str:
        return f"There are only {self.count} clusters of {self.name}. With so few clusters, the interval is unreliable."


@dataclass(frozen=True)
class FewEffectiveClusters(Caution):
    name: str
    arm: str
    count: int
    effective: float

    @property
    def subject(self) -> tuple[str, str]:
        return self.name, self.arm

    def __str__(self) -> str:
        return (
            f"Few clusters carry the estimate: {self.count} clusters of {self.name} hold {self.arm}, effectively "
            f"{self.effective:.1f} by their weights. The interval may be too narrow.{_way_out(self.arm)}"
        )


@dataclass(frozen=True)
class FewClustersInGroups(Caution):
    """`thin` of the `groups` have far fewer of the `clusters` than the sample, and the thinnest has `least`."""

    name: str
    clusters: int
    least: int
    thin: int
    groups: int
    is_one_way: bool

    @property
    def subject(self) -> str:
        return self.name

    def __str__(self) -> str:
        advice = "Use cov_type='CRV2', which counts each group's own" if self.is_one_way else "Fit such a group alone"
        return (
            f"The intervals are too narrow in {self.thin:,} of the {self.groups:,} groups: they have as few as "
            f"{self.least} clusters of {self.name}, and take the degrees of freedom of all {self.clusters:,}. {advice}."
        )


@dataclass(frozen=True)
class FewClustersInJointTest(Caution):
    name: str
    typical: int
    is_one_way: bool

    def __str__(self) -> str:
        advice = "Use cov_type='CRV2', whose test allows for that" if self.is_one_way else "Test fewer, larger groups"
        return (
            f"This test may reject too often: each group's variance rests on about {self.typical} clusters of "
            f"{self.name}, and over so many groups their noise adds up. {advice}."
        )


@dataclass(frozen=True)
class FewUnits(Caution):
    arm: str
    limit: int

    @property
    def subject(self) -> str:
        return self.arm

    def __str__(self) -> str:
        return (
            f"Few units carry the estimate: there are fewer than {self.limit} for {self.arm}. The interval may be too "
            f"narrow.{_way_out(self.arm)}"
        )


@dataclass(frozen=True)
class LoneCohort(Caution):
    """`clustering` is empty for a cohort of one unit."""

    clustering: str = ""

    @property
    def subject(self) -> str:
        return self.clustering

    def __str__(self) -> str:
        what = f"one cluster of {self.clustering}" if self.clustering else "one unit"
        return (
            f"A cohort of {what} enters with a zero residual, so its own standard errors leave out the treated side's "
            "noise, and those of aggregates leave out its share. Joint tests, such as of pre-trends, reject too often. "
            f"{_REDRAW}"
        )


@dataclass(frozen=True)
class LoneCohortInTest(Caution):
    def __str__(self) -> str:
        return (
            "This test counts a cohort of one unit as free of noise, so its p-value is far too small. Refit without "
            "such cohorts, or test a window that they are not in. randomization_test(data) tests each event time."
        )


@dataclass(frozen=True)
class FewEvents(Caution):
    """The outcome takes its `usual` value on all of an arm's rows but `events`. `arm` is empty if there are no arms."""

    outcome: str
    arm: str
    usual: float
    events: int
    rows: int

    @property
    def subject(self) -> tuple[str, str]:
        return self.outcome, self.arm

    def __str__(self) -> str:
        rows = counted(self.rows, "row") + (f" with {self.arm}" if self.arm else "")
        share = f"all but {self.events} of the" if self.events else "all"
        noise = "rests on those few events" if self.events else "counts them as free of noise"
        return (
            f"The outcome {self.outcome} is {shown(self.usual)} on {share} {rows}. The standard error {noise}, so the "
            "interval may be far too narrow and the p-value far too small."
        )


@dataclass(frozen=True)
class IndefiniteCovariance(Caution):
    def __str__(self) -> str:
        return (
            "The two-way covariance has negative eigenvalues, which were set to zero, so some errors are too small. "
            "There are too few clusters in one way: cluster in the other alone."
        )


@dataclass(frozen=True)
class DeficientRank(Caution):
    restrictions: int
    rank: int

    def __str__(self) -> str:
        return (
            f"The covariance of the {self.restrictions} restrictions has rank {self.rank}, so the test covers only "
            "that many."
        )


@dataclass(frozen=True)
class CrossFittedHeadline(Caution):
    estimator: str
    has_own_error: bool
    is_cross_fitted: bool

    def __str__(self) -> str:
        source = "the weights' score" if self.has_own_error else "ARW"
        cause = "cross-fitting" if self.is_cross_fitted else "a learner"
        return (
            f"With {cause}, {self.estimator} is not debiased. Its standard error is borrowed from {source}, and "
            "leaves out its bias; ARW is the safer headline."
        )


@dataclass(frozen=True)
class PenalisedHeadline(Caution):
    estimator: str

    def __str__(self) -> str:
        cause = "approximate balance or penalised weights" if self.estimator == "RW" else "a penalised outcome model"
        return (
            f"With {cause}, {self.estimator} is not debiased. Its standard error leaves out its bias, which does not "
            "shrink with more rows; ARW, with an outcome model, is the safer headline."
        )


@dataclass(frozen=True)
class WeakFirstStage(Caution):
    effect: str
    f_statistic: float

    def __str__(self) -> str:
        return (
            f"The first stage of {self.effect} is weak (F = {self.f_statistic:.1f}), so the usual interval is "
            "unreliable. Report anderson_rubin()."
        )


@dataclass(frozen=True)
class BenchmarkOutOfRange(Caution):
    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"The measured strength of {', '.join(self.names)} lies outside 0 to 1, and was set to the nearer end."
