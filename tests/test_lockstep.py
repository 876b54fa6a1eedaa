"""Loops whose turns share their passes over a Dask frame."""

import operator
import threading
from functools import partial

import pandas as pd
import pytest

from genriesz_df.core.passes import in_lockstep, once_per_partition, over_partitions

dd = pytest.importorskip("dask.dataframe")
PARTITIONS = 10


@pytest.fixture
def counted():
    """The numbers 0 to 29, and a list that grows with each read of a partition."""
    reads = []

    def read(start):
        reads.append(start)
        return pd.DataFrame({"x": range(3 * start, 3 * start + 3)})

    return dd.from_map(read, range(PARTITIONS), meta=pd.DataFrame({"x": [0]}).iloc[:0]), reads


def power_sum(frame, power):
    return over_partitions(frame, lambda part: int((part.x**power).sum()), operator.add)


def test_nested_loops_read_as_often_as_their_longest_turn(counted):
    frame, reads = counted

    def turn(passes):
        return [in_lockstep(partial(power_sum, frame), range(step, step + 3)) for step in range(passes)]

    lengths = [1, 0, 4, 2]
    expected = [[[sum(x ** (p + step) for x in range(30)) for p in range(3)] for step in range(n)] for n in lengths]
    assert in_lockstep(turn, lengths) == expected
    assert len(reads) == 4 * PARTITIONS


def test_answers_are_joined_in_the_partitions_order(counted):
    assert over_partitions(counted[0], lambda part: part.x.tolist(), operator.add) == list(range(30))


def test_without_a_pass_every_turn_runs_on_the_callers_thread():
    assert in_lockstep(lambda _: threading.get_ident(), range(3)) == [threading.get_ident()] * 3


def test_the_error_is_that_of_the_first_item_to_fail_and_the_rest_unwind(counted):
    frame = counted[0]
    ended = []

    def turn(item):
        try:
            for _ in range({0: 1, 1: 3, 2: 1, 3: 9}[item]):
                power_sum(frame, 1)
            if item in (1, 2):
                over_partitions(frame, lambda part: part[f"no {item}"], operator.add)
        finally:
            ended.append(item)

    with pytest.raises(KeyError, match="no 1"):
        in_lockstep(turn, range(4))
    assert sorted(ended) == [0, 1, 2, 3]


def test_the_requests_of_a_pass_share_what_they_make_of_a_partition(counted):
    made = []

    def total(part):
        return once_per_partition("total", lambda: made.append(1) or part.x.sum())

    assert in_lockstep(lambda _: over_partitions(counted[0], total, operator.add), range(5)) == [435] * 5
    assert len(made) == PARTITIONS
