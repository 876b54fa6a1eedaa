"""Reasons to doubt a standard error, an interval or a test."""

from __future__ import annotations

from ..core.errors import counted, shown
from ..core.notices import warning

_REDRAW = (
    "If the treatment is as good as random, randomization_test(data) gives p-values that hold with so few (though not "
    "for switchers or triple differences)."
)
WHOLE_SAMPLE = "the sample"  # stands for the arm, where an estimand has none


def _way_out(arm: str) -> str:
    return "" if arm == WHOLE_SAMPLE else f" {_REDRAW}"


@warning()
def few_clusters(name: str, count: int) -> str:
    return f"There are only {count} clusters of {name}. With so few clusters, the interval is unreliable."


@warning(about=("name", "arm"))
def few_effective_clusters(name: str, arm: str, count: int, effective: float) -> str:
    return (
        f"Few clusters carry the estimate: {count} clusters of {name} hold {arm}, effectively "
        f"{effective:.1f} by their weights. The interval may be too narrow.{_way_out(arm)}"
    )


@warning(about="name")
def few_clusters_in_groups(name: str, clusters: int, least: int, thin: int, groups: int, is_one_way: bool) -> str:
    """`thin` of the `groups` have far fewer of the `clusters` than the sample, and the thinnest has `least`."""
    advice = "Use cov_type='CRV2', which counts each group's own" if is_one_way else "Fit such a group alone"
    return (
        f"The intervals are too narrow in {thin:,} of the {groups:,} groups: they have as few as "
        f"{least} clusters of {name}, and take the degrees of freedom of all {clusters:,}. {advice}."
    )


@warning()
def few_clusters_in_joint_test(name: str, typical: int, is_one_way: bool) -> str:
    advice = "Use cov_type='CRV2', whose test allows for that" if is_one_way else "Test fewer, larger groups"
    return (
        f"This test may reject too often: each group's variance rests on about {typical} clusters of "
        f"{name}, and over so many groups their noise adds up. {advice}."
    )


@warning(about="arm")
def few_units(arm: str, limit: int) -> str:
    return (
        f"Few units carry the estimate: there are fewer than {limit} for {arm}. The interval may be too "
        f"narrow.{_way_out(arm)}"
    )


@warning(about="clustering")
def lone_cohort(clustering: str = "") -> str:
    """`clustering` is empty for a cohort of one unit."""
    what = f"one cluster of {clustering}" if clustering else "one unit"
    return (
        f"A cohort of {what} enters with a zero residual, so its own standard errors leave out the treated side's "
        "noise, and those of aggregates leave out its share. Joint tests, such as of pre-trends, reject too often. "
        f"{_REDRAW}"
    )


@warning()
def lone_cohort_in_test() -> str:
    return (
        "This test counts a cohort of one unit as free of noise, so its p-value is far too small. Refit without "
        "such cohorts, or test a window that they are not in. randomization_test(data) tests each event time."
    )


@warning(about=("outcome", "arm"))
def few_events(outcome: str, arm: str, usual: float, events: int, rows: int) -> str:
    """The outcome takes its `usual` value on all of an arm's rows but `events`. `arm` is empty if there are no arms."""
    rows_text = counted(rows, "row") + (f" with {arm}" if arm else "")
    share = f"all but {events} of the" if events else "all"
    noise = "rests on those few events" if events else "counts them as free of noise"
    return (
        f"The outcome {outcome} is {shown(usual)} on {share} {rows_text}. The standard error {noise}, so the "
        "interval may be far too narrow and the p-value far too small."
    )


@warning()
def indefinite_covariance() -> str:
    return (
        "The two-way covariance has negative eigenvalues, which were set to zero, so some errors are too small. "
        "There are too few clusters in one way: cluster in the other alone."
    )


@warning()
def deficient_rank(restrictions: int, rank: int) -> str:
    return f"The covariance of the {restrictions} restrictions has rank {rank}, so the test covers only that many."


@warning()
def cross_fitted_headline(estimator: str, has_own_error: bool, is_cross_fitted: bool) -> str:
    source = "the weights' score" if has_own_error else "ARW"
    cause = "cross-fitting" if is_cross_fitted else "a learner"
    return (
        f"With {cause}, {estimator} is not debiased. Its standard error is borrowed from {source}, and "
        "leaves out its bias; ARW is the safer headline."
    )


@warning()
def penalised_headline(estimator: str) -> str:
    cause = "approximate balance or penalised weights" if estimator == "RW" else "a penalised outcome model"
    return (
        f"With {cause}, {estimator} is not debiased. Its standard error leaves out its bias, which does not "
        "shrink with more rows; ARW, with an outcome model, is the safer headline."
    )


@warning()
def weak_first_stage(effect: str, f_statistic: float) -> str:
    return (
        f"The first stage of {effect} is weak (F = {f_statistic:.1f}), so the usual interval is "
        "unreliable. Report anderson_rubin()."
    )


@warning()
def benchmark_out_of_range(names: tuple[str, ...]) -> str:
    return f"The measured strength of {', '.join(names)} lies outside 0 to 1, and was set to the nearer end."
