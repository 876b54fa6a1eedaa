"""Learnt weights and an outcome learner, where a linear formula is wrong for both the weights and the outcome.

A cell's targets share each sample, and each model that two of them have in common is fitted once.
"""

from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from unittest import mock

import genriesz_df as grr
from genriesz_df.learners.flexible_outcomes import StackedLearners
from genriesz_df.learners.weights.classifier import ClassifierPropensity
from genriesz_df.learners.weights.learnt import LearntWeights
from tests.benchmarks.cell import Cell, watched
from tests.benchmarks.populations import Population

SECTION = "Learners"
REPLICATIONS = 300
FOLDS = 2  # quicker than the default, and harder on the learners, which see only half the rows
FORMULA = "y ~ d | x0 + x1"
POPULATION = Population(n=400, covariates=2, wrong="weights and outcome")
LEARNERS = {"RieszBoost": grr.RieszBoost(), "RieszForest": grr.RieszForest()}
if find_spec("torch"):
    LEARNERS["RieszNet"] = grr.RieszNet()


@contextmanager
def fitted_once(kind):
    """Within one sample, a fold is known by its seed."""
    fit = kind.fit
    fitted = {}

    def remembered(learner, training, *log):
        key = repr(learner), training.seed
        if key not in fitted:
            fitted[key] = fit(learner, training, *log)
        return fitted[key]

    with mock.patch.object(kind, "fit", remembered):
        yield


def by_learner(fit, learners, truth):
    with fitted_once(StackedLearners), fitted_once(LearntWeights), fitted_once(ClassifierPropensity):
        return {
            name + suffix: watched(fit(riesz_method=learner, outcome_model=model), truth)
            for suffix, model in (("", None), (", linear outcome model", "linear"))
            for name, learner in learners.items()
        }


def ate(population, random):
    from lightgbm import LGBMClassifier, LGBMRegressor

    fit = partial(grr.ate, FORMULA, population.frame(random), folds=FOLDS)
    truth = population.truth("ate")
    settings = {"n_estimators": 40, "num_leaves": 6, "n_jobs": 1, "verbosity": -1}
    found = by_learner(fit, LEARNERS | {"LGBMClassifier": LGBMClassifier(**settings)}, truth)
    regressor = LGBMRegressor(learning_rate=0.2, min_child_samples=5, **settings)
    return found | {"linear balance, LGBMRegressor": watched(fit(outcome_model=regressor), truth)}


def ame(population, random):
    return by_learner(partial(grr.ame, FORMULA, population.doses(random), folds=FOLDS), LEARNERS, population.ame)


def cells():
    return [
        Cell(SECTION, f"learners, {run.__name__}, n 400, 2 folds", POPULATION, run, REPLICATIONS) for run in (ate, ame)
    ]
