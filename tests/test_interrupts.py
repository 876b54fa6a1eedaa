"""An interrupt stops all the work of a call."""

import _thread
import contextlib
import signal
import threading

import pytest

import genriesz_df as grr
from genriesz_df.core import threads as progress
from genriesz_df.core.threads import STOPS, Stopped, in_threads, pulse
from tests.flexible import FORMULA, confounded
from tests.test_process import PATIENCE, Calling

DATA = confounded(200)


@pytest.fixture(autouse=True)
def interrupts_raise():
    """A process that was started in the background ignores them."""
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("Only the main thread is interrupted")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def interrupting_pair():
    """A barrier that interrupts the main thread once two workers have reached it."""
    return threading.Barrier(2, action=_thread.interrupt_main, timeout=PATIENCE)


def spin(turn, stopped):
    """Work that outlasts the test unless it is stopped."""
    try:
        for _ in range(100 * PATIENCE):
            turn()
            threading.Event().wait(0.01)
    except Stopped:
        stopped.release()
        raise


def test_running_tasks_stop_and_queued_ones_never_start():
    both = interrupting_pair()
    stopped = threading.Semaphore(0)
    started = []

    def task(number):
        started.append(number)
        both.wait()
        spin(pulse, stopped)

    with pytest.raises(KeyboardInterrupt):
        in_threads(task, range(6), 2)
    assert all(stopped.acquire(timeout=PATIENCE) for _ in range(2))
    assert sorted(started) == [0, 1]


def test_the_workers_of_workers_stop():
    all_four = threading.Barrier(4, action=_thread.interrupt_main, timeout=PATIENCE)
    stopped = threading.Semaphore(0)

    def inner(number):
        all_four.wait()
        spin(pulse, stopped)

    with pytest.raises(KeyboardInterrupt):
        in_threads(lambda _: in_threads(inner, range(2), 2), range(2), 2)
    assert all(stopped.acquire(timeout=PATIENCE) for _ in range(4))


@pytest.mark.parametrize("keyword", ["outcome_model", "basis"])
def test_running_learners_end_and_no_other_starts(keyword):
    both = interrupting_pair()
    started = []

    def learn():
        started.append(threading.current_thread())
        both.wait()
        STOPS.get()[-1].wait(PATIENCE)

    expected = grr.ate(FORMULA, DATA, folds=2).params.iloc[0]
    with pytest.raises(KeyboardInterrupt):
        grr.ate(FORMULA, DATA, n_jobs=2, **{keyword: Calling(learn)})
    for worker in started:
        worker.join(PATIENCE)
    assert [worker.is_alive() for worker in started] == [False, False]
    assert grr.ate(FORMULA, DATA, folds=2, n_jobs=2).params.iloc[0] == expected


def test_a_learner_cannot_swallow_an_interrupt():
    def swallow():
        with contextlib.suppress(KeyboardInterrupt):  # as scikit-learn's networks do
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        grr.ate(FORMULA, DATA, outcome_model=Calling(swallow))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_failure_stops_the_other_tasks_and_is_the_one_raised():
    both = threading.Barrier(2, timeout=PATIENCE)
    stopped = threading.Semaphore(0)

    def task(number):
        both.wait()
        if number == 0:
            raise ValueError("the first")
        spin(pulse, stopped)

    with pytest.raises(ValueError, match="the first"):
        in_threads(task, range(2), 2)
    assert stopped.acquire(blocking=False)


def test_draws_have_a_bar_unless_the_fit_refused_one(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE_SECONDS", 0)
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    for asked, shows in ((None, True), (False, False)):
        with progress.bar_after_fit("Drawing", asked):
            assert [*progress.batches(5, 2)] == [range(2), range(2, 4), range(4, 5)]
        drawn = capsys.readouterr().err
        assert [f"{done}/5" in drawn for done in (2, 4, 5)] == [shows] * 3
