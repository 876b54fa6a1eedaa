"""Notices on standard errors, derived effects, tables and plots."""

from __future__ import annotations

from ..core.errors import counted, listed, shown
from ..core.notices import note, warning

# Reasons to doubt a standard error, an interval or a test.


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


# What a contrast, a ratio, a projection or a combination of results has to say of itself.


@note()
def on_log_scale() -> str:
    return (
        "A ratio's intervals and tests are made on the log scale, and the null is no effect: a ratio of 1, or 0 "
        "percent. The standard error is in the estimate's own units, by the delta method."
    )


@warning()
def mean_near_zero(arm: str, bound: float) -> str:
    return (
        f"The mean with {arm} is within two standard errors of {bound:g}, so the ratio's interval is "
        "not reliable. Report the difference too."
    )


@note()
def linear_projection(terms: str) -> str:
    return (
        f"The conditional effect was projected on {terms} by least squares, in the estimand's population. The "
        "slopes describe where the effect is larger, and are not effects of the moderators."
    )


@note()
def moderators_outside_terms(terms: tuple[str, ...]) -> str:
    return (
        f"The formula's terms do not span {listed(terms, quote=False)}. If the outcome model misses how the "
        "effect varies there, the projection rests on the weights alone. To keep it doubly robust, add those "
        "terms to the formula."
    )


@warning(examples=("low", "high"))
def predicted_outside_range(moderator: str, low: float, high: float, rows: int) -> str:
    return (
        f"{moderator} lies outside its range in the fit ({low:g} to {high:g}) on "
        f"{counted(rows, 'row')}, where the prediction rests on the form of the terms alone."
    )


@warning()
def weak_take_up_somewhere(effect: str, statistic: float) -> str:
    return (
        f"For {effect}, the instrument is weak at some values of the moderators (F = {statistic:.1f}), "
        "so the intervals are not reliable. Use fewer moderators, or coarser ones."
    )


@warning(about="what", examples="subgroup")
def thin_subgroup(subgroup: str, arm: str, count: int, what: str) -> str:
    return (
        f"{subgroup} has only {counted(count, what)} with {arm}, so its interval may be too "
        "narrow. Use fewer, larger groups."
    )


@warning()
def frames_not_compared(first: str, other: str) -> str:
    return (
        f"The results {first!r} and {other!r} share no outcome or treatment, so only their index shows "
        "that they come from the same rows. Pass data= to have that checked."
    )


@note()
def ranked_by_earlier_folds(folds: int, training_rows: int) -> str:
    return (
        f"Each of {folds} folds is ranked by the outcome model trained on the earlier ones, and group 1 has "
        f"the lowest predicted effect. The first fold's {counted(training_rows, 'row')} only train, and are "
        "in no group. Another seed= gives other groups."
    )


@note()
def ties_in_ranking(rows: int) -> str:
    return (
        f"{counted(rows, 'row')} had the same predicted effect as rows of another group, and were shared out "
        "at random. With few distinct covariates, by= or heterogeneity() says more."
    )


# What a table or a plot could not show as it was asked to.


@warning()
def unlike_contrasts(row: str, column: int, other_column: int, treatment: str, control: str) -> str:
    """Two columns, numbered from 1, whose entries in one row are measured against different levels."""
    return (
        f"Column ({column}) compares with {treatment}={control}, and column ({other_column}) "
        f"with another value, so their row {row} holds different contrasts. Give both the same "
        "reference level."
    )


@warning()
def missing_glyphs(characters: tuple[str, ...]) -> str:
    return (
        f"pdflatex has no glyph for {listed(characters)}, and will print code points such as [U+4E2D]. "
        "Compile with XeLaTeX or LuaLaTeX and a font that has them, or give grr.table other labels=."
    )


@warning()
def unmarked_terms(terms: tuple[str, ...]) -> str:
    return f"The plot has no mark for {listed(terms)}, whose standardised difference is not finite. See balance()."
