"""The natural cubic spline that bends a treatment which the formula leaves straight."""

from __future__ import annotations

from collections import ChainMap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import messages
from ...core.matrices import Array
from ...core.notices import Log
from ...formula.binding import bind
from ...formula.encoding import Term
from ...formula.model import Model
from ...frames.reader import Reader
from ...samples.sample import Sample
from ..call import Call
from .axis import weighted_quantiles

KNOTS = (0.05, 0.35, 0.65, 0.95)  # quantiles of the treatment, as Harrell places four


@dataclass(frozen=True)
class Bends:
    """The spline's columns other than the straight line, which is in every model already."""

    knots: tuple[float, ...]

    def __call__(self, values: Any) -> Array:
        knots = np.array(self.knots)[:, None]
        beyond = np.maximum(np.asarray(values, dtype=float) - knots, 0) / np.ptp(knots)
        cubes = beyond * beyond * beyond
        slopes = (cubes[:-1] - cubes[-1]) * (np.ptp(knots) / (knots[-1] - knots[:-1]))
        bends = slopes[:-1] - slopes[-1]
        return bends[0] if len(bends) == 1 else bends.T


def with_spline(call: Call, sample: Sample) -> Model:
    """Every group of `by` gets the same knots."""
    model = sample.model
    treatment = model.treatment

    def is_bent(terms: tuple[Term, ...]) -> bool:
        factors = (factor for term in terms for factor in term.factors)
        return any(model.mentions_treatment(factor) and factor.label != treatment.label for factor in factors)

    if is_bent(model.terms):
        return model
    knots = _knots(np.asarray(sample.treatment), sample.weight)
    reader = Reader(call.reader.frame, ChainMap({"spline": Bends(knots)}, dict(call.scope)), Log())
    bends = replace(bind(f"spline({call.formula.treatment})", reader), moving=treatment.names)
    term = Term((bends,), shared=True)
    call.log.tell(messages.spline_added(treatment.label, knots))
    own = model.outcome_terms
    return replace(
        model, terms=(*model.terms, term), outcome_terms=own if own is None or is_bent(own) else (*own, term)
    )


def _knots(values: Array, weight: Array) -> tuple[float, ...]:
    knots = np.unique(weighted_quantiles(values, weight, KNOTS, nearest=True))
    if len(knots) < len(KNOTS):  # mass points
        distinct = np.unique(values)
        knots = distinct if len(distinct) <= len(KNOTS) else np.quantile(distinct, KNOTS, method="nearest")
    return tuple(knots.tolist())
