"""Which factor a fit absorbs, and the dummies that the other fixed effects become."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..formula.encoding import Term
from ..formula.expressions import Expression
from ..frames.columns import is_categorical
from ..frames.reader import Column
from ..functionals import Target
from ..learners.infeasibility import Infeasible
from ..samples.levels import Levels
from ..samples.sample import Sample
from .options import Options

LARGE_CATEGORY = 300  # levels, from which a C() term is absorbed too


@dataclass(frozen=True)
class Absorbed:
    """`shared` levels have one effect for all arms. They are the fixed effect's at `place`, or else a `term`'s."""

    levels: Levels
    shared: bool
    term: Term | None = None
    place: int | None = None

    def within(self, part: Sample) -> Levels:
        return self.levels if self.place is None else part.levels[self.place]


def can_absorb(options: Options) -> bool:
    if options.needs_dummies and not options.riesz.keeps_only_shares:
        return False
    return options.uses_formula_columns and all(learner.absorbs_levels for learner in options.learners)


def with_level_terms(sample: Sample, target: Target, options: Options) -> tuple[Sample, Absorbed | None]:
    """The sample with a term for each fixed effect, less the largest factor if that can be absorbed."""
    effects = sample.model.fixed_effects
    factors = [
        Absorbed(levels, effect.shared or not target.arms, place=place)
        for place, (effect, levels) in enumerate(zip(effects, sample.levels))
    ]
    absorbed = None
    if can_absorb(options):
        candidates = [*factors, *(() if sample.lazy else _large_categories(sample, target, options))]
        candidates = [one for one in candidates if _is_diagonal(one, factors, sample, target, options)]
        absorbed = max(candidates, key=lambda one: one.levels.count, default=None)
    if not factors and absorbed is None:
        return sample, None

    written = {factor.label for factor in (sample.model.treatment, *sample.model.factors)}
    places = {}
    added = []
    for place, factor in enumerate(factors):
        if factor is not absorbed:
            column = Column(f"{factor.levels.label}[level]", as_labels=True)
            places[column] = place
            # Factors are told apart by their labels, and a covariate may read the same column as numbers.
            label = factor.levels.label + " (fixed effect)" * (factor.levels.label in written)
            expression = Expression(label, {"_": column}, categorical=True)
            added.append(Term((expression,), factor.shared, is_fixed_effect=True))

    def changed(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return (*(term for term in terms if absorbed is None or term is not absorbed.term), *added)

    model = sample.model
    outcome_terms = None if model.outcome_terms is None else changed(model.outcome_terms)
    model = replace(model, terms=changed(model.terms), outcome_terms=outcome_terms)
    return replace(sample, model=model).with_level_columns(places), absorbed


def _large_categories(sample: Sample, target: Target, options: Options) -> list[Absorbed]:
    """A penalty is on a C() term's own columns, so only an unpenalised one can be absorbed."""
    model = sample.model
    is_penalised = any(learner.is_penalised for learner in options.learners)
    if model.outcome_terms is not None or is_penalised or options.riesz.keeps_only_shares:
        return []
    found = []
    for term in model.terms:
        factor = term.factors[0]
        is_alone = len(term.factors) == 1 and not factor.stateful_calls and not model.mentions_treatment(term)
        is_plain_numbers = factor.code is None and not is_categorical(
            sample.table[next(iter(factor.variables.values()))]
        )
        if not is_alone or is_plain_numbers or not (factor.categorical or factor.code is None):
            continue
        values = factor.evaluate(sample.table)
        is_crossed = sum(factor.label in other.key for other in model.terms) > 1
        if len(values.categories) >= LARGE_CATEGORY and not is_crossed and not factor.names & model.treatment.names:
            levels = Levels.of(term.label, [values])
            if levels.count >= LARGE_CATEGORY and _has_needed_arms(levels, term, sample, target, options):
                found.append(Absorbed(levels, term.shared, term))
    return found


def _has_needed_arms(levels: Levels, term: Term, sample: Sample, target: Target, options: Options) -> bool:
    """Where a level lacks an arm that must stand for it, exact balance fails at once, and not after a large solve."""
    if not target.arms or (term.shared and target.population is None):
        return True
    present = levels.counts_by(sample.sides, target.sides) > 0
    is_needed = True if target.population is None else present[:, target.population]
    if not (~present.all(axis=1) & is_needed).any():
        return True
    if options.riesz.balances_exactly:
        failure = Infeasible(f"Some levels of {term.label} lack an arm.", [term.label])
        failure.collinear = failure.lacks_levels = True
        raise failure
    return False


def _is_diagonal(factor: Absorbed, factors: list[Absorbed], sample: Sample, target: Target, options: Options) -> bool:
    """Whether each row has one column among the factor's, in both models."""
    if not target.arms:
        # A user's functional may move any column, so only fixed effects are known to stay put.
        return factor.shared and (factor.term is None or target.differentiates)
    if factor.shared:
        return target.population is not None or len(target.arms) == 2 or options.riesz.keeps_only_shares
    return not any(term.shared for term in sample.model.all_terms) and not any(one.shared for one in factors)
