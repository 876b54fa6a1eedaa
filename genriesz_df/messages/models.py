"""The choice of models, and how their fits went."""

from __future__ import annotations

from ..core.errors import listed
from ..core.notices import Notice, note, warning

CROSS_FITTING_WAYS_OUT = (
    "Use cross_fit=False with the formula's terms or a Polynomial; or replace the categories by coarser ones, or by "
    "their means of the treatment and the covariates."
)


@warning()
def idle_folds() -> str:
    return "folds= alone does not turn on cross-fitting for a formula or a polynomial. Add cross_fit=True."


@warning()
def idle_generator(method: str) -> str:
    return f"generator= has no effect with {method}."


@warning()
def idle_penalty(model: str, order: float) -> str:
    return f"{model}_penalty='l{order:g}' has no effect while λ is zero. Give {model}_lam= a number, or 'cv'."


@warning()
def judged_in_sample() -> str:
    return (
        "With cross_fit=False, a learner or a learnt basis is judged on the rows it was trained on, so the "
        "estimate may be biased and its standard error too small."
    )


@warning()
def bound_holds_in_training() -> str:
    return "With cross-fitting, max_smd= holds in each training fold, and the held-out weights may exceed it."


@note()
def unseen_categories(unseen: int, rows: int, terms: tuple[str, ...], is_clustered: bool) -> str:
    why = " Folds keep clusters whole, and so never learn a cluster's own effect." if is_clustered else ""
    return (
        f"{unseen:,} of {rows:,} rows are in a category of {listed(terms, quote=False)} that no "
        f"other fold has, so cross-fitting cannot adjust for it there.{why}"
    )


@warning()
def many_unseen_categories(fact: Notice) -> str:
    return f"{fact} The estimate may be biased. {CROSS_FITTING_WAYS_OUT}"


@warning(about="arm")
def unidentified_outcome(arm: str, terms: tuple[str, ...]) -> str:
    """`arm` is empty for a model of all the rows."""
    whose = f" of {arm}" if arm else ""
    return (
        f"The outcome model{whose} cannot estimate all of {listed(terms, quote=False) or 'the treatment'}: "
        "some values that it must predict for never occur in its rows. Those columns were given no effect; "
        "outcome_lam= shrinks them instead."
    )


@warning(about="arm")
def separated_outcome(link: str, arm: str) -> str:
    whose = f" of {arm}" if arm else ""
    return (
        f"The {link} outcome model{whose} predicts some rows perfectly (separation), so it extrapolates "
        "poorly. Prefer outcome_model='linear', or set outcome_lam=."
    )


@warning()
def no_tmle() -> str:
    return "TMLE's fluctuation did not converge, so TMLE is not reported."


@note()
def terms_read_treatment(terms: tuple[str, ...]) -> str:
    return (
        f"Terms that read the treatment ({listed(terms, quote=False)}) enter as written and are not in the "
        "balance table. To balance a covariate in every arm, make it a term of its own."
    )
