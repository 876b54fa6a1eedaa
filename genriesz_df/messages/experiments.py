"""What there is to tell of randomisation tests, baseline tables and instruments."""

from __future__ import annotations

from ..core.errors import counted, listed, shown
from ..core.limits import COUNTED_DOSES
from ..core.notices import note, warning


@warning()
def undefined_draws(effects: tuple[str, ...], most: int, draws: int) -> str:
    return (
        f"Up to {most:,} of {draws:,} assignments leave {listed(effects, quote=False)} without "
        "treated units or controls in its periods. The p-value is among the others, counted in 'draws'."
    )


@warning()
def clusters_nearly_whole(name: str, mixed: int, clusters: int) -> str:
    return (
        f"The treatment varies within only {mixed:,} of the {clusters:,} clusters of {name}, far "
        "fewer than by chance. It was redrawn without regard to them, so the p-value may be too small. If "
        "clusters were assigned whole, give the treatment that each was assigned."
    )


@warning(examples="cause")
def no_difference(term: str, cause: str) -> str:
    return f"The table has no difference for {term}. {cause}"


@note()
def average_causal_response(treatment: str, values: int) -> str:
    values_text = f"{COUNTED_DOSES + 1} values or more" if values > COUNTED_DOSES else f"{values} values"
    return (
        f"{treatment} takes {values_text}, so the LATE is the average causal response: the effect of "
        "one more unit, averaged over the steps that the instrument makes people take."
    )


@warning(examples="value")
def stray_treatment_value(treatment: str, value: float) -> str:
    return (
        f"The treatment {treatment} takes the values 0, 1 and {shown(value)}, which are read as amounts. "
        f"If {shown(value)} means missing, replace it with np.nan."
    )


@warning()
def complier_rows_dropped(rows: int) -> str:
    return (
        f"The compliers' means leave out {counted(rows, 'row')} of the fit, where a term is missing. Ask for "
        "each term alone to have it on all its own rows."
    )


@warning(examples=("low", "high"))
def impossible_complier_mean(term: str, low: float, high: float) -> str:
    return (
        f"The compliers' mean of {term} lies outside its values, which run from {low:g} to "
        f"{high:g}. Either it is noisy, or the instrument's arms differ in it. If it is not among the "
        "covariates or fixed effects, add it to balance them."
    )
