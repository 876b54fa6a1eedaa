"""A call works with its caller's settings, and leaves the process as it was."""

import contextvars
import pickle
import random
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold
from threadpoolctl import ThreadpoolController

import genriesz_df as grr
from tests.flexible import FORMULA, confounded

DATA = confounded(200)
PATIENCE = 30


class Calling:
    """A learner that runs `action` in each fit. Copies share a function."""

    def __init__(self, action):
        self.action = action

    def fit(self, columns, outcome):
        self.action()

    def predict(self, columns):
        return columns[:, 0]

    transform = predict


def crossing(context):
    """An action whose first two calls are in `context` together, and leave it in the order in which they came."""
    arrivals = iter(range(1000))
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def action():
        turn = next(arrivals)
        if turn == 0:
            with context():
                first_in.set()
                assert second_in.wait(PATIENCE)
            first_out.set()
        elif turn == 1:
            assert first_in.wait(PATIENCE)
            with context():
                second_in.set()
                assert first_out.wait(PATIENCE)

    return action


class Silence(warnings.catch_warnings):
    def __enter__(self):
        super().__enter__()
        warnings.simplefilter("ignore")


@pytest.fixture
def blas():
    controller = ThreadpoolController().select(user_api="blas")
    with ThreadPoolExecutor(1) as pool:  # a thread that ends, since a living one may keep control of the limit
        before = [library.num_threads for library in controller.lib_controllers]
        pool.submit(controller.limit, limits=2).result()
    if {library.num_threads for library in controller.lib_controllers} != {2}:
        pytest.skip("BLAS has no limit for the whole process here")
    yield controller
    with ThreadPoolExecutor(1) as pool:
        list(pool.map(lambda library, count: library.set_num_threads(count), controller.lib_controllers, before))


@pytest.mark.parametrize("keyword", ["outcome_model", "basis"])
@pytest.mark.parametrize("on_our_threads", [True, False])
def test_learners_on_threads_leave_the_warning_filters(keyword, on_our_threads):
    keywords = {keyword: Calling(crossing(Silence)), "folds": 2}
    grr.ate(FORMULA, DATA, **{keyword: Calling(lambda: None)})  # imports may add filters
    before = list(warnings.filters)
    if on_our_threads:
        grr.ate(FORMULA, DATA, n_jobs=2, **keywords)
    else:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda _: grr.ate(FORMULA, DATA, **keywords), range(2)))
    assert warnings.filters == before


def test_overlapping_fits_leave_blas_its_threads(blas):
    first_in, second_in, first_out = (threading.Event() for _ in range(3))
    during = []

    def first():
        during.extend(library.num_threads for library in blas.lib_controllers)
        first_in.set()
        assert second_in.wait(PATIENCE)

    def second():
        second_in.set()
        assert first_out.wait(PATIENCE)

    with ThreadPoolExecutor(2) as pool:
        early = pool.submit(grr.ate, FORMULA, DATA, outcome_model=Calling(first), n_jobs=2)
        assert first_in.wait(PATIENCE)
        late = pool.submit(grr.ate, FORMULA, DATA, outcome_model=Calling(second), n_jobs=2)
        early.result()
        first_out.set()
        late.result()
    assert during[0] == 1
    assert {library.num_threads for library in blas.lib_controllers} == {2}


def test_learners_that_limit_blas_leave_it_its_threads(blas):
    model = Calling(crossing(lambda: blas.limit(limits=1)))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: grr.ate(FORMULA, DATA, outcome_model=model), range(2)))
    assert {library.num_threads for library in blas.lib_controllers} == {2}


def test_the_callers_settings_reach_our_threads():
    variable = contextvars.ContextVar("variable", default="unset")
    variable.set("set")
    seen = set()

    def look():
        is_main = threading.current_thread() is threading.main_thread()
        seen.add((is_main, variable.get(), np.geterr()["over"], sklearn.get_config()["working_memory"]))

    with sklearn.config_context(working_memory=77), np.errstate(over="print"):
        grr.ate(FORMULA, DATA, outcome_model=Calling(look), n_jobs=2)
    assert seen == {(False, "set", "print", 77)}


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"basis": "auto"},
        {"basis": grr.ForestLeaves(3), "n_jobs": 2},
        {"outcome_model": RandomForestRegressor(3, n_jobs=2), "n_jobs": 2},
        {"outcome_model": RidgeCV(cv=KFold(2, shuffle=True))},
    ],
    ids=["plain", "auto", "leaves", "forest", "splitter"],
)
def test_no_setting_or_random_state_changes(keywords):
    matplotlib = pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    def state():
        options = {
            name: pd.get_option(f"display.{name}") for name in ("precision", "max_rows", "width", "float_format")
        }
        drawing = {name: value for name, value in dict.items(matplotlib.rcParams) if name != "backend"}
        numpy = (pickle.dumps(np.random.get_state()), np.geterr(), np.get_printoptions())
        return random.getstate(), numpy, options, drawing, sklearn.get_config()

    before = state()
    result = grr.ate(FORMULA, DATA, folds=2, **keywords)
    str(result.summary())
    grr.table(result).as_text()
    result.plot(ax=Figure().subplots())
    assert state() == before
