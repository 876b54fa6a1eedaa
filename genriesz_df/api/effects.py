"""Average effects: of arms, of an instrument, and of a dose or a policy."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from ..keywords import Keywords, WeightKeywords, with_keywords
from .calls import estimate

if TYPE_CHECKING:
    import pandas as pd
    from typing_extensions import Unpack

    from ..results.results import Results
    from ..results.weighting import Weighting


@with_keywords(Keywords)
def ate(
    formula: str,
    data: Any,
    *,
    control: Any = None,
    treated: Any = None,
    target: Any = None,
    target_weights: Any = None,
    target_known: bool | None = None,
    **keywords: Unpack[Keywords],
) -> Results:
    """The average treatment effect; with several arms, each against `control`.

    `formula` is 'outcome ~ treatment | terms'. Unless the treatment is 0/1, yes/no or the like, name its
    `control` or its `treated` value. Several outcomes, as in 'y1 + y2 ~ d | x', give a `ResultSet`.

    `target` gives the effect in another population: a frame that holds the covariates, with its sampling weights in
    `target_weights`; or a dict of the terms' known means, as in {'age': 41.2, 'C(region)': {'north': 0.4, ...}}.
    `target_known=True` says that the frame is the whole population, as a census table is, and no sample of it.
    """
    population = {"target": target, "target_weights": target_weights, "target_known": target_known}
    given = {name: value for name, value in population.items() if value is not None}
    return estimate("ate", formula, data, keywords, control=control, treated=treated, **given)


@with_keywords(Keywords)
def att(formula: str, data: Any, *, control: Any = None, treated: Any = None, **keywords: Unpack[Keywords]) -> Results:
    """The average effect on the treated. With several arms, `treated` names the arm that it is for.

    `formula`, `control` and `treated` are as in `ate`.
    """
    return estimate("att", formula, data, keywords, control=control, treated=treated)


@with_keywords(Keywords)
def atc(formula: str, data: Any, *, control: Any = None, treated: Any = None, **keywords: Unpack[Keywords]) -> Results:
    """The average effect on the controls. `formula`, `control` and `treated` are as in `ate`."""
    return estimate("atc", formula, data, keywords, control=control, treated=treated)


@with_keywords(Keywords)
def ame(formula: str, data: Any, **keywords: Unpack[Keywords]) -> Results:
    """The average marginal effect of a continuous treatment. 'np.log(q) ~ np.log(p) | x' gives an elasticity."""
    return estimate("ame", formula, data, keywords)


@with_keywords(Keywords)
def late(
    formula: str, data: Any, *, instrument: Any, control: Any = None, treated: Any = None, **keywords: Unpack[Keywords]
) -> Results:
    """The effect on compliers with a binary `instrument`, whose two arms are balanced on the terms.

    `control` and `treated` name values of the treatment.
    """
    return estimate("late", formula, data, keywords, instrument=instrument, control=control, treated=treated)


@with_keywords(Keywords)
def policy_effect(
    formula: str, data: Any, *, policy: Callable[[pd.DataFrame], Any], **keywords: Unpack[Keywords]
) -> Results:
    """The mean outcome under a changed treatment, less the observed one.

    `policy` returns new values for the treatment's column, as in lambda df: df.price * 1.1, or a changed frame.
    """
    return estimate("policy_effect", formula, data, keywords, policy=policy)


@with_keywords(Keywords)
def functional(
    formula: str,
    data: Any,
    *,
    m: Callable[[pd.DataFrame, Callable[[pd.DataFrame], pd.Series]], Any],
    sign: Callable[[pd.DataFrame], Any] | None = None,
    **keywords: Unpack[Keywords],
) -> Results:
    """The mean of any linear functional `m(df, gamma)` of the regression.

    For example, m=lambda df, gamma: gamma(df.assign(d=1)) - gamma(df.assign(d=0)). Generators other than 'sq'
    need the `sign` of each row's weight, as in sign=lambda df: 2 * df.d - 1.
    """
    return estimate("functional", formula, data, keywords, m=m, sign=sign)


@with_keywords(WeightKeywords)
def balance(
    formula: str,
    data: Any,
    *,
    estimand: Literal["ate", "att", "atc"] = "ate",
    control: Any = None,
    treated: Any = None,
    **keywords: Unpack[WeightKeywords],
) -> Weighting:
    """Weights and balance from 'treatment ~ terms', before any outcome is looked at."""
    return estimate("balance", formula, data, keywords, estimand=estimand, control=control, treated=treated)
