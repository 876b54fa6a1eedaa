"""A formula bound to a frame: the outcome, the treatment and the terms, with the checks between them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from .. import messages
from ..core.errors import FormulaError, listed, suggestion
from ..core.limits import MAX_COLUMNS
from ..frames.lookup import column_names, counts_rows, unnamed_column
from ..frames.reader import Column, Reader
from .algebra import expand, has_dot
from .binding import bind
from .encoding import Term
from .expressions import Expression
from .fixed_effects import FixedEffect, bind_fixed_effects
from .parts import Formula, mask_terms
from .syntax import display, mask


@dataclass(frozen=True)
class Model:
    """`outcome_terms` is None where the outcome model uses the representer's terms."""

    outcomes: tuple[Expression, ...]
    treatment: Expression
    terms: tuple[Term, ...]
    outcome_terms: tuple[Term, ...] | None = None
    fixed_effects: tuple[FixedEffect, ...] = ()

    @property
    def all_terms(self) -> tuple[Term, ...]:
        return self.terms + (self.outcome_terms or ())

    @property
    def factors(self) -> list[Expression]:
        return list({factor.label: factor for term in self.all_terms for factor in term.factors}.values())

    @property
    def level_factors(self) -> list[Expression]:
        return [factor for effect in self.fixed_effects for factor in effect.factors]

    def mentions_treatment(self, part: Term | Expression) -> bool:
        return self.treatment.names <= part.names

    def without(self, names: Sequence[str]) -> Model:
        """The model less every term that reads one of the columns, or has one of the labels."""
        known = {name for term in self.all_terms for name in (*term.names, term.label)}
        for name in names:
            if name not in known:
                raise FormulaError(
                    f"{name!r} is not among the covariates.{suggestion(name, known)} Name one of "
                    f"{listed(sorted(known))}."
                )

        def kept(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple(term for term in terms if not {*term.names, term.label} & set(names))

        outcome_terms = None if self.outcome_terms is None else kept(self.outcome_terms)
        return replace(self, terms=kept(self.terms), outcome_terms=outcome_terms)


def columns_of(expressions: Iterable[Expression]) -> list[Column]:
    return list(dict.fromkeys(column for expression in expressions for column in expression.variables.values()))


def bind_terms(masked: str, reader: Reader, taken: Iterable[str] = ()) -> tuple[Term, ...]:
    """`taken` names the columns that have another role, which '.' leaves out."""
    dot, spare = [], set()
    if has_dot(masked):
        taken = set(taken)
        dot = [name for name in column_names(reader.frame) if name not in taken]
        for name in dot:
            if not isinstance(name, str):
                raise unnamed_column(name)
        spare = reader.names.difference(dot)
    terms = expand(masked, tuple(map(mask, dot)), tuple(sorted(map(mask, spare))))
    if len(terms) > MAX_COLUMNS:
        raise FormulaError(
            f"{display(masked)[:200]!r} stands for {len(terms):,} terms, and the limit is {MAX_COLUMNS:,} columns. "
            "Use fewer terms."
        )
    factors = {text: bind(text, reader) for text in dict.fromkeys(text for term in terms for text in term)}
    for label, count in Counter(factor.label for factor in factors.values()).items():
        if count > 1:
            raise FormulaError(f"{label} is both a term and the name of a column. Rename the column.")
    for name in dot:
        if mask(name) in factors and counts_rows(name, reader.series(name)):
            reader.log.tell(messages.dot_takes_row_numbers(name, display(mask(name))))
    return tuple(Term(tuple(factors[text] for text in term)) for term in terms)


def bind_model(
    formula: Formula,
    reader: Reader,
    taken: Iterable[str],
    discrete: bool,
    interact: bool | str,
    outcome_terms: str | None,
) -> Model:
    outcomes = [bind(text, reader) for text in formula.outcomes]
    treatment = bind(formula.treatment, reader, as_labels=discrete)
    taken = {*taken, *treatment.names, *(name for outcome in outcomes for name in outcome.names)}
    fixed_effects = bind_fixed_effects(formula.fixed_effects, reader, [treatment, *outcomes])
    taken |= {name for effect in fixed_effects for name in effect.names}
    terms = bind_terms(formula.terms, reader, taken)
    own_terms = None if outcome_terms is None else bind_terms(mask_terms(outcome_terms, reader.names), reader, taken)
    every_term = terms + (own_terms or ())
    _check_roles(outcomes, treatment, every_term)
    interacted = _interacted(interact, every_term, fixed_effects, reader, taken)

    def moving(factor: Expression) -> Expression:
        return factor if discrete or factor.code is None else replace(factor, moving=treatment.names)

    def marked(some: tuple[Term, ...]) -> tuple[Term, ...]:
        return tuple(
            Term(tuple(map(moving, term.factors)), term.key not in interacted or treatment.names <= term.names)
            for term in some
        )

    return Model(
        outcomes=tuple(outcomes),
        treatment=moving(treatment),
        terms=marked(terms),
        outcome_terms=None if own_terms is None else marked(own_terms),
        fixed_effects=tuple(replace(one, shared=one.names not in interacted) for one in fixed_effects),
    )


def _interacted(
    interact: bool | str,
    terms: tuple[Term, ...],
    fixed_effects: tuple[FixedEffect, ...],
    reader: Reader,
    taken: set[str],
) -> set[frozenset[str]]:
    """The keys of terms, and the columns of fixed effects."""
    keys = {term.key for term in terms}
    of_levels = {effect.names for effect in fixed_effects}
    if not isinstance(interact, str):
        return keys | of_levels if interact else set()
    named = bind_terms(mask_terms(interact, reader.names), reader, taken)
    for term in named:
        if term.key not in keys and term.names not in of_levels:
            hint = suggestion(term.label, [other.label for other in terms])
            raise FormulaError(
                f"interact= names {term.label}, which is not a term of the formula.{hint or ' Add it there.'}"
            )
    return {term.key if term.key in keys else term.names for term in named}


def _check_roles(outcomes: list[Expression], treatment: Expression, terms: tuple[Term, ...]) -> None:
    for outcome in outcomes:
        if outcome.names == treatment.names:
            raise FormulaError(f"The outcome {outcome.label} and the treatment {treatment.label} read the same column.")
        for term in terms:
            if outcome.names <= term.names:
                raise FormulaError(
                    f"The term {term.label} reads the outcome {outcome.label}. Take it out of the terms."
                )
    for term in terms:
        is_same_column = term.names == treatment.names and all(one.code is None for one in (treatment, *term.factors))
        if is_same_column or term.label in (treatment.label, f"I({treatment.label})"):
            raise FormulaError(
                f"The term {term.label} is the treatment {treatment.label} itself. Take it out: it is in the model "
                "already, and each term is interacted with it, so write x for d*x."
            )
