"""Poor overlap: the restrictions that mend it, and an error that names the ways out which work."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import GRRError, OverlapError, counted, listed
from ..core.matrices import Array
from ..core.progress import Progress
from .driver import Cell, Prepared, fit_cell
from ..learners.infeasibility import Infeasible
from ..learners.weights.program import fit_logit
from ..estimation.settings import Settings, Shrinkage
from .review import review
from ..functionals import ArmMeans, Estimand, Target
from ..generators import UKL
from ..generators.losses import expit
from ..notices.log import Log
from ..samples.categories import lacking_categories
from ..samples.sample import Sample
from ..solvers.newton import Limits
from .options import Options

TRIMS = ((0.01, 0.99), (0.05, 0.95), (0.1, 0.9))
FLOORED = "inverse-propensity weights, which are at least 1,"
SEE_ROWS = "; see this error's .rows"
USEFUL_SMDS = (0.05, 0.1)
PROBE_COST = 3e9  # rows × columns², above which ways out are named without being tried


@dataclass(frozen=True)
class Context:
    """`labels` gives the index labels of positions. `populations` names the calls that target each other arm."""

    options: Options
    log: Log
    labels: Callable[[Array], object]
    populations: dict[int, str] | None = None


def restrict(sample: Sample, target: Target, options: Options, log: Log) -> Sample:
    """The sample less what `overlap='drop'` and `trim` leave out."""
    if options.drops_categories:
        sample = _without_lacking(sample, target, log)
    if options.trim is not None:
        sample = _trimmed(sample, target, options.trim, options.settings, log)
        if options.drops_categories:
            sample = _without_lacking(sample, target, log)
    return sample


def fit_reviewed(sample: Sample, estimand: Estimand, context: Context) -> Cell:
    try:
        cell = fit_cell(sample, estimand, context.options.settings, context.log)
    except Infeasible as failure:
        raise _explained(failure, sample, estimand.target, context) from None
    review(cell, context.options.settings, context.log)
    return cell


def _left_out(sample: Sample, target: Target, gone: Array, keyword: str, what: str, log: Log) -> Sample:
    lost, had = (
        np.bincount(sample.sides[gone], minlength=target.sides),
        np.bincount(sample.sides, minlength=target.sides),
    )
    if (lost == had).any():
        raise OverlapError(
            f"{keyword} leaves out {what}, and no rows with {target.arms[int(np.argmax(lost == had))]} remain. The "
            "arms do not overlap: use coarser or fewer terms.",
            [term.label for term in sample.model.terms],
        )
    by_arm = ", ".join(f"{count:,} with {arm}" for arm, count in zip(target.arms, lost))
    members = np.ones(len(sample), dtype=bool) if target.population is None else sample.sides == target.population
    share = sample.weight[gone & members].sum() / sample.weight[members].sum()
    message = f"{keyword} left out {what}: {gone.sum():,} of {len(sample):,} rows ({by_arm})."
    if share:
        log.warn(f"{message} The effect is now for the remaining {1 - share:.1%} of the target population.")
    else:
        log.note(f"{message} The target population is unchanged.")
    log.drop(keyword, int(gone.sum()))
    log.restrictions.add(keyword)
    return sample.take(np.flatnonzero(~gone))


def _without_lacking(sample: Sample, target: Target, log: Log) -> Sample:
    while lacking := lacking_categories(sample, target.sides):
        gone = np.logical_or.reduce([one.rows for one in lacking])
        what = f"{' and '.join(map(str, lacking))}, which lack an arm"
        sample = _left_out(sample, target, gone, "overlap='drop'", what, log)
    return sample


def _trimmed(sample: Sample, target: Target, bounds: tuple[float, float], settings: Settings, log: Log) -> Sample:
    """With several arms, the propensity of each one but the control, against all the others, must lie within."""
    plain = Settings(settings.generator, limits=Limits(max(200, settings.limits.max_iter)), jobs=settings.jobs)
    numbered = replace(sample, position=np.arange(len(sample)))
    training = Prepared.of(numbered, ArmMeans(Target(target.arms)), plain, Log()).training(plain)
    gone = np.zeros(len(sample), dtype=bool)
    for arm in range(target.sides == 2, target.sides):
        solution, _ = fit_logit(training, arm, tuple(range(target.sides)), Shrinkage())
        for rows in training.blocks.collect():
            propensity = expit(-(rows.observed.terms @ solution.coefficients))
            gone[rows.position] |= (propensity < bounds[0]) | (propensity > bounds[1])
    if not gone.any():
        log.note(f"trim={bounds} left out no rows.")
        return sample
    return _left_out(sample, target, gone, f"trim={bounds}", "rows with an extreme logit propensity", log)


def _has_floor(settings: Settings, target: Target) -> bool:
    is_default = settings.generator._name != "sq" and settings.generator.floor is None
    return is_default and target.population is None and settings.riesz_method == "bregman"


def _explained(failure: Infeasible, sample: Sample, target: Target, context: Context) -> OverlapError:
    terms, positions = failure.terms, failure.rows
    names = listed(terms, most=8, quote=False) or "the treatment"
    whose = f"the rows with {target.arms[failure.side]}" if target.arms and failure.side is not None else "the rows"
    goal = "the whole sample" if target.population is None else f"those with {target.arms[target.population]}"
    lacking = lacking_categories(sample, target.sides, target.population) if target.arms and not sample.lazy else []
    weights = "weights" if failure.collinear or not _has_floor(context.options.settings, target) else FLOORED
    if failure.bounded:
        cause = f"No weights on {whose} can add up to the target within the generator's floor and upper bound."
    elif not target.arms:
        cause = f"No weights can balance {names}: the estimand asks for values of them that the rows do not span."
    elif failure.too_wide and not lacking:
        cause = f"Exact balance is out of reach: the terms have more columns than there are of {whose}."
    elif lacking:
        terms = [one.term for one in lacking]
        positions = sample.position[np.logical_or.reduce([one.rows for one in lacking])]
        cause = f"The arms do not overlap: {' and '.join(map(str, lacking))} lack an arm."
        if len(target.arms) > 2:
            absent = sorted({arm for one in lacking for arm in one.absent})
            cause += f" Some have no rows with {listed((target.arms[arm] for arm in absent), quote=False)}."
            cause += " Every arm is fitted, so leave out of the data any that you do not need."
    elif failure.side is None:
        cause = f"The arms do not overlap: no {weights} make them match each other on {names}."
    else:
        cause = f"The arms do not overlap: no {weights} on {whose} can match {goal} on {names}."
        if failure.collinear:
            cause += " Those terms are constant or collinear within that arm, and not in the target."
        if positions is not None and len(positions):
            cause += f" That arm cannot reach {counted(len(positions), 'row')}{SEE_ROWS}."
    ways = list(_ways_out(failure, sample, target, context, bool(lacking)))
    message = "\n".join([cause, "Ways out:", *(f"  - {way}" for way in ways)])
    return OverlapError(message, terms, None if positions is None else context.labels(np.sort(positions)))


def _ways_out(failure: Infeasible, sample: Sample, target: Target, context: Context, lacking: bool) -> Iterator[str]:
    options, settings = context.options, context.options.settings
    has_domain = getattr(settings.generator, "domain", None) is not None
    if failure.bounded:
        looser = "a wider domain=" if has_domain else "a lower floor= or a higher upper="
        yield f"{looser} in the generator, or generator='ukl'."
        return
    if not target.arms:
        yield "fewer or coarser terms, above all where they fix the treatment."
        yield "riesz_lam='cv', which balances approximately."
        return
    if sample.lazy:
        yield "leaving out of the frame the rows or categories that have no counterpart, or fewer or coarser terms."
        yield "max_smd=, or another estimand. A fit on data.sample(frac=...).compute() tells which of these work."
        return
    weights_only = replace(
        settings, outcome_model=None, outcome_basis=None, cross_fit=False, repeats=1, progress=Progress(False)
    )
    affordable = len(sample) * (len(sample.model.terms) + 1) ** 2 < PROBE_COST and len(sample) < 300_000

    def works(changed: Options, other: Target = target) -> bool:
        try:
            fit_cell(restrict(sample, other, changed, Log()), ArmMeans(other), changed.settings, Log())
        except GRRError:
            return False
        return True

    def first_working(candidates: dict[str, tuple[Options, Target]]) -> Iterator[str]:
        for way, candidate in candidates.items():
            if not affordable or works(*candidate):
                yield way if affordable else f"{way} (Not tried on data this large.)"
                return

    base = replace(options, settings=weights_only, trim=None, drops_categories=False)
    if settings.cross_fit and affordable and works(base):
        yield "riesz_lam='cv' or cross_fit=False: the whole sample can be balanced exactly, but a training fold cannot."
        return
    if lacking and not options.drops_categories:
        way = "overlap='drop' leaves out the categories that lack an arm, which changes the population."
        yield (
            way if not affordable or works(replace(base, drops_categories=True)) else f"{way} It is not enough alone."
        )
    for trim in (trim for trim in TRIMS if options.trim is None or trim[0] > options.trim[0]):
        if not affordable:
            yield f"trim={trim} keeps the rows with a moderate propensity. (Not tried on data this large.)"
            break
        if works(trimming := replace(base, trim=trim)):
            kept = f"{len(restrict(sample, target, trimming, Log())):,} of {len(sample):,} rows"
            yield f"trim={trim} keeps the {kept} with a moderate propensity, which changes the population."
            break
    if settings.basis is None and settings.riesz_method == "bregman":
        yield from first_working(
            {
                f"max_smd={smd} asks for approximate balance.": (
                    replace(base, settings=replace(weights_only, max_smd=smd, riesz=Shrinkage())),
                    target,
                )
                for smd in USEFUL_SMDS
                if smd > (settings.max_smd or 0)
            }
        )
    for population, call in (context.populations or {}).items():
        if population != target.population:
            way = f"{call} estimates the effect for those with {target.arms[population]}."
            yield from first_working({way: (base, replace(target, population=population))})
    if _has_floor(settings, target) and not failure.collinear and affordable:
        way = "generator=grr.UKL(floor=0), entropy balancing, may set weights near zero; check its effective sizes."
        yield from first_working({way: (replace(base, settings=replace(weights_only, generator=UKL(floor=0))), target)})
    if settings.generator._name == "pu":
        yield "generator=grr.PU(upper=...) with a higher bound, or generator='ukl', which has none."
    if has_domain:
        yield "a wider domain= in grr.Bregman, whose bounds alone may rule out balance."
    if (settings.basis is not None or failure.too_wide) and settings.riesz.lam == 0:
        yield "riesz_lam='cv', outcome_lam='cv' and cross_fit=True balance approximately, and shrink the outcome model."
    yield "fewer or coarser terms."
