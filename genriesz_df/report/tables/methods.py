"""What a result estimates and how, in the words of a paper's notes."""

from __future__ import annotations

from ...record.record import Record
from ..samples import is_weighted

AIPW = "augmented inverse probability weighting (AIPW)"
_ESTIMANDS = {
    "ATE": "average treatment effects (ATE)",
    "ATT": "average effects on the treated (ATT)",
    "ATC": "average effects on the controls (ATC)",
    "DID": "differences in differences (ATT)",
    "Staggered DID": "staggered differences in differences (ATT)",
    "DDD": "triple differences (ATT)",
    "Staggered DDD": "staggered triple differences (ATT)",
    "Switchers DID": "effects of a first change in the treatment",
    "AME": "average marginal effects (AME)",
    "LATE": "average effects on compliers (LATE)",
    "Compliers": "means among the compliers",
    "Policy effect": "effects of a policy on the mean outcome",
    "Mean": "means in the target population",
    "Dose response": "mean outcomes at each dose",
    "QTE": "quantile treatment effects (QTE)",
    "QTT": "quantile effects on the treated (QTT)",
    "QTC": "quantile effects on the controls (QTC)",
    "Decomposition": "a reweighted Oaxaca–Blinder decomposition",
    "Mediation": "total, natural direct and indirect effects",
    "Functional": "a linear functional of the regression",
}
# A derived result's title, by its start. What follows names the fit's own estimand.
_DERIVED = {
    "Risk ratio": "risk ratios",
    "Odds ratio": "odds ratios",
    "Percent change": "changes in percent",
    "Contrast": "linear combinations",
    "Heterogeneity": "coefficients of a linear projection",
}
_ESTIMATORS = {
    "ARW": AIPW,
    "RW": "inverse probability weighting",
    "RA": "regression adjustment",
    "TMLE": "targeted maximum likelihood (TMLE)",
}
_REGRESSIONS = {"OLS": "ordinary least squares (OLS)", "2SLS": "two-stage least squares (2SLS)"}
# Without arms there is no probability to invert.
_WITHOUT_ARMS = {"ARW": "debiased regression (the analogue of AIPW)", "RW": "weighting"}
_WEIGHTS = {
    "ukl": "entropy balancing weights",
    "sq": "linear balancing weights",
    "bp": "power-divergence balancing weights",
    "pu": "bounded balancing weights",
    "bkl": "binary Kullback–Leibler balancing weights",
    "custom": "balancing weights of a custom form",
    "logit": "a logit propensity score",
    "matching": "nearest-neighbour matching",
    "level shares": "weights that keep each stratum's share",
    "RieszBoost": "weights learnt by boosted trees",
    "RieszForest": "weights learnt by a random forest",
    "RieszNet": "weights learnt by a neural network",
}
_BASES = {"": "", "auto": " on features chosen by cross-validation"}
_OUTCOME_MODELS = {
    "linear": "a linear outcome model",
    "logit": "a logit outcome model",
    "poisson": "a Poisson outcome model",
}
_CONTROLS = {"never": "never treated", "not_yet": "not yet treated"}


def estimand_in_words(record: Record) -> str:
    if record.is_combination:
        titles = dict.fromkeys(member.estimand for member in record.derivation.members)  # type: ignore[union-attr]
        return " and ".join(_ESTIMANDS.get(title, title) for title in titles)
    if record.title in _ESTIMANDS:
        return _ESTIMANDS[record.title] + _design(record)
    own = _ESTIMANDS.get(record.description.estimand, record.description.estimand) + _design(record)
    kind = next((words for start, words in _DERIVED.items() if record.title.startswith(start)), None)
    if kind is None:
        return record.title[:1].lower() + record.title[1:]
    return f"{kind} ({record.description.estimand})" if any(record.scales) else f"{kind} of {own}"


def controls_in_words(record: Record) -> str:
    """Empty where there is only one kind of control."""
    if record.timing is None or record.specification is None:
        return ""
    return _CONTROLS.get(str(record.specification.keywords.get("comparison")).lower(), "")


def _design(record: Record) -> str:
    """The event times and cohorts that an average of a staggered design leaves in."""
    text = ""
    aggregation = record.aggregation
    if aggregation is not None and aggregation.window and aggregation.kind != "event":
        text += ", over event times {:g} to {:g}".format(*aggregation.window)
    if aggregation is not None and aggregation.balanced is not None:
        text += f", for cohorts seen to event time {aggregation.balanced:g}"
    return text


def method_in_words(record: Record) -> str:
    description = record.description
    if record.is_combination:
        return " and ".join(_ESTIMATORS.get(name, name) for name in record.estimator.split("/"))
    if _compares_raw_means(record):
        return "an unadjusted comparison" + " of changes" * (record.timing is not None)
    if description.regression:
        return _REGRESSIONS[description.regression]
    names = _ESTIMATORS if description.arms else _ESTIMATORS | _WITHOUT_ARMS
    parts = []
    if record.estimator != "RA" and is_weighted(record):
        kinds = (label.partition("(")[0] for label in description.generator.split(" or "))
        weights = " or ".join(_WEIGHTS.get(kind, f"estimated weights ({description.weighting})") for kind in kinds)
        parts.append(weights + _BASES.get(description.basis, f" on the basis {description.basis}"))
    if record.estimator != "RW":
        parts.append(_OUTCOME_MODELS.get(description.outcome_model, f"{description.outcome_model} for the outcome"))
    text = f"{names[record.estimator]} with {' and '.join(parts)}" if parts else names[record.estimator]
    return text + f", cross-fitted ({description.cross_fitting})" * bool(description.cross_fitting)


def _compares_raw_means(record: Record) -> bool:
    """With nothing to adjust for, every estimator gives the same."""
    description = record.description
    has_terms = any(len(fit.columns.names) > 1 and fit.columns.is_covariate[1:].any() for fit in record.fits)
    return len(description.arms) > 1 and not (has_terms or description.fixed_effects or description.cross_fitting)
