"""How often a Dask frame is read, what happens if it changes meanwhile, and the fits that need all its levels."""

import itertools
from collections import Counter

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from genriesz_df.dask import pilots as partition_pilots
from genriesz_df.learners import training as sketch
from tests.simulation import frame

PARTITIONS = 3


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield


class Source:
    """A frame's partitions, which count their reads. `change` takes a partition and the number of its read."""

    numbers = itertools.count()

    def __init__(self, data, change=lambda part, read: part):
        self.parts = [data.iloc[rows] for rows in np.array_split(np.arange(len(data)), PARTITIONS)]
        self.change = change
        self.reads = Counter()
        self.number = next(self.numbers)
        SOURCES[self.number] = self
        self.frame = dd.from_map(read, range(PARTITIONS), args=[self.number], meta=data.iloc[:0])


SOURCES = {}  # Dask may copy a task's arguments, and so a counter among them


def read(place, number):
    source = SOURCES[number]
    source.reads[place] += 1
    return source.change(source.parts[place], source.reads[place])


def assert_same(lazy, eager):
    columns = ["estimate", "std_error", "conf_low"]
    np.testing.assert_allclose(lazy.tidy()[columns], eager.tidy()[columns], rtol=1e-8)


@pytest.fixture(scope="module")
def large():
    """Sorted by a covariate, with a category of 12 rows, and one that only 3 of the treated are in."""
    data = grr.datasets.binary_treatment(30_000, 3, clusters=60).sort_values("x1", ignore_index=True)
    data.attrs = {}
    data["g"] = np.where(data.x2 > 0, "a", "b")
    for arm, label, rows in ((0, "rare", 6), (1, "rare", 6), (0, "thin", 200), (1, "thin", 3)):
        data.loc[data.index[(data.d == arm) & (data.g == "a") & (data.x1 > 0)][:rows], "g"] = label
    return data.assign(w=1.0 + data.index % 3, k=data.g.astype("category"), y2=data.y + data.x3**2)


@pytest.mark.parametrize(
    ("function", "formula", "keywords"),
    [
        (grr.ate, "y ~ d | x1 + x2 + x3", {}),
        (grr.att, "y ~ d | x1 + x2 + k", {"weights": "w"}),
        (grr.ate, "y ~ d | x1 + x2 + g", {"weights": "w", "cluster": "village"}),
        (grr.att, "y + y2 ~ d | x1 + x2", {"cluster": "village"}),
    ],
)
def test_at_most_nine_passes_and_one_for_the_clusters_degrees(large, monkeypatch, function, formula, keywords):
    monkeypatch.setattr(sketch, "LEAST_ROWS", 3000)  # so that it is a small part of the rows, as on large data
    source = Source(large)
    lazy = function(formula, source.frame, **keywords)
    assert_same(lazy, function(formula, large, **keywords))
    assert 4 < max(source.reads.values()) <= 9 + ("cluster" in keywords)


def test_a_sketch_that_misleads_costs_only_passes(large, monkeypatch):
    drawn = sketch._drawn
    monkeypatch.setattr(sketch, "_drawn", lambda *given: drawn(*given) if given[-1].observed.terms[0, 1] < -1 else [])
    assert_same(*(grr.ate("y ~ d | x1 + x2", one) for one in (Source(large).frame, large)))


def from_read(first, change):
    return lambda part, read: change(part) if read >= first else part


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda part: part.iloc[1:], "it had 300 rows, and then 297"),
        (lambda part: part.assign(x1=part.x1 + 1e-4 * (part.index == 7)), "values of 'x1' are not"),
        (lambda part: part.assign(x1=part.x1 + 30 * part.d), "values of 'x1' are not"),
        (lambda part: part.assign(y=part.y.mask(part.index == 7)), "values of 'y' are not"),
        (lambda part: part.assign(g=part.g.mask(part.index == 7, "new")), "values of 'g' are not"),
        (lambda part: part.assign(d=np.roll(part.d, 1)), "other combinations"),
        (lambda part: part.assign(y=np.roll(part.y, 1)), "other combinations"),
    ],
)
@pytest.mark.parametrize("first", [2, 6])
def test_rows_that_change_are_named_as_the_cause(change, said, first):
    with pytest.raises(grr.DataError, match=f"rows changed between two passes.*{said}"):
        grr.ate("y ~ d | x1 + g", Source(frame(300), from_read(first, change)).frame)


def test_rows_may_change_their_order_and_their_last_digits():
    data = frame(300)
    data.loc[::20, "x2"] = np.nan

    def shuffled(part, read):
        return part.assign(x1=part.x1 * (1 + 2e-16 * read)).sample(frac=1, random_state=read)

    assert_same(
        *(grr.ate("y ~ d | x1 + x2 + g", one, cluster="village") for one in (Source(data, shuffled).frame, data))
    )


@pytest.fixture(scope="module")
def levelled():
    """Sorted by arm, so that partitions lack one."""
    data = frame(900)
    random = np.random.default_rng(1)
    is_treated = data.d == 1
    data["school"] = pd.Series(random.integers(0, 12, len(data))).mask(data.index % 40 == 0)
    data["year"] = random.choice(["u", "v", "w"], len(data))
    data["firm"] = random.integers(0, 200, len(data))
    data["pair"] = data.index // 2
    data["drawn"] = data.index % 2
    data["few"] = data.g.mask(is_treated & (is_treated.cumsum() <= 4), "only treated")
    data["many"] = data.g.mask(is_treated & (is_treated.cumsum() <= 60), "only treated")
    data["flag"] = (~is_treated & (data.index % 30 == 0)) * 1.0
    data["far"] = data.x1 + 3.5 * data.d
    data["gappy"] = data.x3.mask(data.index == 500)
    data["age"] = data.school + data.year.map({"u": 0, "v": 1, "w": 2})
    return data.sort_values(["d", "school"], ignore_index=True)


@pytest.mark.parametrize(
    ("function", "formula", "keywords"),
    [
        (grr.att, "y ~ d | x1 | school + year", {"cluster": "village", "weights": "w"}),
        (grr.ate, "y ~ d | x1 | firm + year", {}),
        (grr.ate, "y ~ drawn | x1 | pair", {"cluster": "village"}),
        (grr.ame, "y ~ x1 | x2 | firm + school^year", {"cov_type": "HC2"}),
        (grr.ame, "y ~ x1 | x2 | firm + school", {}),
        (grr.ate, "y ~ d | x1 + many + flag", {"overlap": "drop", "weights": "w"}),
        (grr.ate, "y ~ d | x1 + few", {}),
        (grr.att, "y ~ d | far", {"overlap": "extrapolate"}),
    ],
)
def test_levels_and_overlap_as_in_pandas(levelled, function, formula, keywords):
    lazy, eager = (function(formula, one, **keywords) for one in (Source(levelled).frame, levelled))
    assert_same(lazy, eager)
    assert lazy.nobs == eager.nobs
    assert lazy.diagnostics.warnings == eager.diagnostics.warnings


def test_two_way_fixed_effects_are_least_squares_with_dummies(levelled):
    result = grr.ate("y ~ d | x1 | firm + year", Source(levelled).frame, generator="sq", interact=False)
    columns = pd.get_dummies(levelled[["d", "x1", "firm", "year"]], columns=["firm", "year"]).to_numpy(float)
    assert result.params.iloc[0] == pytest.approx(np.linalg.lstsq(columns, levelled.y, rcond=None)[0][0], rel=1e-9)


def test_outcomes_keep_their_own_rows(levelled):
    lazy, eager = (grr.ate("y + gappy + x2 ~ d | x1", one) for one in (Source(levelled).frame, levelled))
    assert_same(lazy, eager)
    assert [lazy[name].nobs for name in ("y", "gappy", "x2")] == [900, 899, 900]


@pytest.mark.parametrize(
    ("function", "formula", "keywords"),
    [
        (grr.ate, "y ~ d | x1 + few", {"overlap": "raise"}),
        (grr.ate, "y ~ d | x1 + many", {}),
        (grr.ate, "age ~ d | x1 | school^year", {}),
        (grr.ame, "y ~ age | x1 | school + year", {}),
    ],
)
def test_refusals_as_in_pandas(levelled, function, formula, keywords):
    causes = []
    for data in (Source(levelled).frame, levelled):
        with pytest.raises(grr.GRRError) as caught:
            function(formula, data, **keywords)
        causes.append(str(caught.value).splitlines()[0])
    assert causes[0] == causes[1]


def test_more_clusters_than_are_numbered(levelled, monkeypatch):
    monkeypatch.setattr(partition_pilots, "NUMBERED_CLUSTERS", 150)
    assert_same(*(grr.ate("y ~ d | x1", one, cluster="firm") for one in (Source(levelled).frame, levelled)))
    assert_same(
        *(grr.ate("y ~ d | x1", one, cluster="firm", cov_type="CRV2") for one in (Source(levelled).frame, levelled))
    )
