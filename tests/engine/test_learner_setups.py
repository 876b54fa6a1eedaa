"""Learners as people set them up: wrapped, searched, routed, or not from scikit-learn at all."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import AdaBoostRegressor, StackingClassifier, StackingRegressor, VotingClassifier
from sklearn.feature_selection import RFE, RFECV, SelectKBest, mutual_info_regression
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge, SGDClassifier, SGDRegressor
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import ExtraTreeRegressor

import genriesz_df as grr
from tests.engine.test_learners import COLUMNS, DATA, arm_predictions, by_hand
from tests.flexible import FORMULA

BINARY = DATA.assign(y=(DATA.y + DATA.before > 0.5).astype(int))
routes = pytest.mark.skipif(sklearn.__version__.startswith("1.3."), reason="pipelines route from scikit-learn 1.4")


def scaled(model):
    return make_pipeline(StandardScaler(), model)


def choosing(placeholder, *models):
    return GridSearchCV(Pipeline([("model", placeholder)]), {"model": list(models)}, cv=2)


def probabilities(model):
    return by_hand(
        BINARY, lambda train, test: model.fit(COLUMNS[train], BINARY.y[train]).predict_proba(COLUMNS[test])[:, 1]
    )


class Holding:
    """A plain object, with none of scikit-learn's base classes."""

    def __init__(self, model):
        self.model = model

    def fit(self, columns, outcome):
        self.model.fit(columns, outcome)

    def predict(self, columns):
        return self.model.predict(columns)


@pytest.mark.parametrize(
    "model",
    [
        scaled(SVC()),
        GridSearchCV(SVC(), {"C": [1, 2]}, cv=2),
        GridSearchCV(scaled(scaled(SVC())), {}, cv=2),
        choosing(LogisticRegression(), SVC()),
        choosing(Ridge(), SVC()),
        RFE(SVC(kernel="linear")),
        VotingClassifier([("logit", LogisticRegression())]),
        scaled(StackingClassifier([("logit", LogisticRegression())], final_estimator=SVC(), cv=2)),
        TransformedTargetRegressor(LogisticRegression()),
    ],
)
def test_labels_are_never_taken_for_probabilities(model):
    with pytest.raises(grr.GRRError, match=r"labels, not probabilities.*predict_proba"):
        grr.ate(FORMULA, BINARY, outcome_model=model)


@pytest.mark.parametrize(
    "model",
    [
        CalibratedClassifierCV(scaled(SVC()), cv=2),
        GridSearchCV(SGDClassifier(random_state=0), {"loss": ["log_loss"]}, cv=2),
        choosing(SVC(), LogisticRegression()),
        scaled(StackingClassifier([("logit", LogisticRegression())], cv=2)),
    ],
    ids=["calibrated", "searched loss", "searched step", "stack"],
)
def test_probabilities_that_appear_with_the_fit_are_used(model):
    assert_allclose(arm_predictions(BINARY, outcome_model=model), probabilities(sklearn.clone(model)), atol=1e-9)


def test_a_search_may_not_choose_a_classifier_for_a_count():
    with pytest.raises(grr.DataError, match="outcome of 0 and 1"):
        grr.ate(FORMULA, DATA.assign(y=DATA.w), outcome_model=choosing(Ridge(), LogisticRegression()))


def test_a_plain_object_that_may_give_labels_is_flagged():
    with pytest.warns(grr.GRRWarning, match="predicts only 0 and 1"):
        grr.ate(FORMULA, BINARY, outcome_model=Holding(SVC()))


def test_a_plain_object_equals_what_it_holds():
    assert_allclose(arm_predictions(DATA, outcome_model=Holding(LinearRegression())), arm_predictions(DATA), atol=1e-8)


def test_a_plain_object_needs_no_scikit_learn():
    code = """if True:
        import sys
        sys.modules["sklearn"] = None
        import genriesz_df as grr
        class First:
            def fit(self, columns, outcome, sample_weight): pass
            def predict(self, columns): return columns[:, 0]
        data = grr.datasets.binary_treatment(200).assign(w=[1, 2] * 100)
        result = grr.ate("y ~ d | x1", data, outcome_model=First(), weights="w", n_jobs=2)
        assert (result.nuisances["gamma"] == data.x1).all()
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "keywords",
    [
        {"outcome_model": scaled(LassoCV(cv=KFold(2, shuffle=True)))},
        {"outcome_model": StackingRegressor([("line", Ridge())], cv=KFold(2, shuffle=True))},
        {"outcome_model": RandomizedSearchCV(Ridge(), {"alpha": [1, 3, 9]}, n_iter=2, cv=ShuffleSplit(2))},
        {"outcome_model": choosing(Ridge(), ExtraTreeRegressor(), scaled(ExtraTreeRegressor()))},
        {"outcome_model": GridSearchCV(ExtraTreeRegressor(), [{"random_state": [None]}], cv=2)},
        {"outcome_model": make_pipeline(SelectKBest(mutual_info_regression, k=1), Ridge())},
        {"outcome_model": Holding(ExtraTreeRegressor())},
        {"basis": RFECV(Ridge(), cv=KFold(2, shuffle=True))},
    ],
    ids=["splitter", "stack", "random search", "candidates", "grid of states", "score", "plain", "basis"],
)
def test_the_seed_reaches_every_part_of_a_copy(keywords):
    before = pickle.dumps((keywords, np.random.get_state()))
    assert arm_predictions(DATA, **keywords).equals(arm_predictions(DATA, **keywords))
    assert pickle.dumps((keywords, np.random.get_state())) == before


def test_a_frozen_model_is_left_alone():
    frozen = pytest.importorskip("sklearn.frozen")
    tree = ExtraTreeRegressor().fit(COLUMNS, DATA.y)
    predicted = arm_predictions(DATA, outcome_model=frozen.FrozenEstimator(tree))
    assert_allclose(predicted["gamma_treated"], tree.predict(COLUMNS))
    assert tree.random_state is None


@pytest.mark.parametrize(
    "model",
    [
        scaled(StackingRegressor([("line", Ridge())], cv=2)),
        GridSearchCV(scaled(StackingRegressor([("line", Ridge())], cv=2)), {}, cv=2),
        scaled(SGDRegressor(tol=None, max_iter=20, random_state=3)),
    ],
    ids=["stack in a pipeline", "searched stack", "no tolerance"],
)
def test_ordinary_learners_equal_their_own_fits(model):
    def predict(train, test):
        return sklearn.clone(model).fit(COLUMNS[train], DATA.y[train]).predict(COLUMNS[test])

    assert_allclose(arm_predictions(DATA, outcome_model=model), by_hand(DATA, predict), atol=1e-9)


def requesting(model_request, scaler_request=False):
    line = (
        LinearRegression().set_fit_request(sample_weight=model_request).set_score_request(sample_weight=model_request)
    )
    return make_pipeline(StandardScaler().set_fit_request(sample_weight=scaler_request), line)


@pytest.mark.filterwarnings("error:.*sample_weight:genriesz_df.GRRWarning")
@pytest.mark.parametrize(
    "make",
    [
        LinearRegression,
        lambda: LinearRegression().set_fit_request(sample_weight="survey"),
        lambda: scaled(LinearRegression()),
        lambda: requesting(True),
        lambda: requesting("survey", "other"),
        lambda: GridSearchCV(requesting(True), {}, cv=2),
        lambda: choosing("passthrough", LinearRegression()).set_params(scoring="r2"),
    ],
    ids=["plain", "plain alias", "no request", "request", "aliases", "search", "placeholder"],
)
@pytest.mark.parametrize("jobs", [1, 2])
def test_routed_weights_give_weighted_least_squares(make, jobs):
    with sklearn.config_context(enable_metadata_routing=True):
        found = arm_predictions(DATA, outcome_model=make(), weights="w", n_jobs=jobs)
    assert_allclose(found, arm_predictions(DATA, weights="w"), atol=1e-8)


def test_a_learner_that_cannot_route_still_gets_the_weights():
    keywords = {"outcome_model": AdaBoostRegressor(n_estimators=2), "weights": "w"}
    with sklearn.config_context(enable_metadata_routing=True):
        found = arm_predictions(DATA, **keywords)
    assert found.equals(arm_predictions(DATA, **keywords))


@routes
@pytest.mark.parametrize("scaler_request", [True, False])
def test_declined_weights_are_flagged(scaler_request):
    with sklearn.config_context(enable_metadata_routing=True), pytest.warns(grr.GRRWarning, match="set_fit_request"):
        found = arm_predictions(DATA, outcome_model=requesting(False, scaler_request), weights="w")
    assert_allclose(found, arm_predictions(DATA), atol=1e-8)


def test_a_candidate_without_sample_weight_stays_in_the_search():
    with pytest.warns(grr.GRRWarning, match="KNeighborsRegressor takes no sample_weight"):
        found = arm_predictions(DATA, outcome_model=choosing(Ridge(), KNeighborsRegressor()), weights="w")
    assert_allclose(found, arm_predictions(DATA, outcome_model=KNeighborsRegressor()))


@pytest.mark.parametrize("is_routed", [False, True])
@pytest.mark.parametrize("kind", ["LGBMRegressor", "LGBMClassifier"])
def test_lightgbm_equals_its_own_fits(kind, is_routed):
    model = getattr(pytest.importorskip("lightgbm"), kind)(n_estimators=5, min_child_samples=5, verbose=-1, n_jobs=1)

    def predict(train, test):
        weight = BINARY.w[train] / BINARY.w[train].mean()
        fitted = sklearn.clone(model).fit(COLUMNS[train], BINARY.y[train], sample_weight=weight)
        return fitted.predict(COLUMNS[test]) if kind == "LGBMRegressor" else fitted.predict_proba(COLUMNS[test])[:, 1]

    with sklearn.config_context(enable_metadata_routing=is_routed):
        found = arm_predictions(BINARY, outcome_model=Pipeline([("trees", model)]), weights="w", n_jobs=2)
    assert_allclose(found, by_hand(BINARY, predict), atol=1e-6)
