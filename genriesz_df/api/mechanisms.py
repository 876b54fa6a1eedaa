"""The parts of a difference: what the covariates explain, and what passes through a mediator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..keywords import Keywords, with_keywords
from .calls import estimate

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ..results.results import Results


@with_keywords(Keywords)
def decompose(
    formula: str, data: Any, *, control: Any = None, treated: Any = None, **keywords: Unpack[Keywords]
) -> Results:
    """The reweighted Oaxaca–Blinder decomposition of the gap between two groups' means, as in 'wage ~ female | educ'.

    `unexplained` is the ATT. `explained` is the rest, and is split by term at the `control` group's coefficients.
    """
    return estimate("decompose", formula, data, keywords, control=control, treated=treated)


@with_keywords(Keywords)
def mediate(
    formula: str,
    data: Any,
    *,
    mediator: str | Sequence[str],
    control: Any = None,
    treated: Any = None,
    **keywords: Unpack[Keywords],
) -> Results:
    """The total effect, the natural direct effect E[Y(1, M(0)) − Y(0, M(0))], and the indirect effect, the rest.

    `mediator` is a column, a list of them, or terms such as 'hours + C(sector)'. The formula's terms must hold all
    that confounds the treatment, the mediators and the outcome, and nothing that the treatment affects.
    """
    return estimate("mediate", formula, data, keywords, mediator=mediator, control=control, treated=treated)
