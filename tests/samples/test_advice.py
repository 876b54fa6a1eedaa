"""What an error offers works when it is typed in."""

import re

import numpy as np
import pytest

import genriesz_df as grr
from tests.frames.cases import ROWS, clean, numbers, panel, same


@pytest.fixture
def df():
    data = clean()
    random = np.random.default_rng(3)
    offer = random.integers(2, size=ROWS)
    educ = np.clip(11 + 3 * offer + random.integers(-3, 4, ROWS), 1, 18)
    educ[0] = 1
    return data.assign(z=offer, z2=random.integers(2, size=ROWS), educ=educ)


def message(call):
    with pytest.raises(grr.DataError) as caught:
        call()
    return str(caught.value)


def offered(call):
    return re.search(r"I\(.*?\)(?=['\".])", message(call))[0]


def test_years_of_schooling_are_cut_at_the_median(df):
    term = offered(lambda: grr.late("y ~ educ | x", df, instrument="z", treated=12))
    assert term == f"I(educ > {df.educ.quantile(0.5, 'lower')})"
    assert grr.late(f"y ~ {term} | x", df, instrument="z").first_stage["f_statistic"].item() > 10


def test_a_dose_is_cut_at_zero_and_a_named_control_is_kept(df):
    df["dose"] = df.z * df.educ
    assert offered(lambda: grr.did("y ~ dose | x", df, pre="w")) == "I(dose > 0)"
    assert offered(lambda: grr.did("y ~ g | x", df, pre="w", control="north")) == "I(g != 'north')"


COLUMNS = {
    "positive": lambda df: 1000 + df.educ + df.w,
    "close together": lambda df: 1e9 + (df.educ + df.w) * 1e-3,
    "mostly at the top": lambda df: np.minimum(df.educ, 11),
    "float32": lambda df: (df.educ / 10).astype("float32"),
    "text": lambda df: df.g,
    "numbers as text": lambda df: df.educ.astype(str),
    "category of such text": lambda df: df.educ.astype(str).astype("category"),
    "category of numbers": lambda df: (df.educ // 5).clip(1, 2).add(df.z).astype("category"),
}


@pytest.mark.filterwarnings("ignore::genriesz_df.GRRWarning")
@pytest.mark.parametrize("kind", COLUMNS)
def test_the_offered_term_is_binary(kind, df):
    df["my column"] = COLUMNS[kind](df)
    term = offered(lambda: grr.did("y ~ `my column`", df, pre="w"))
    assert len(grr.did(f"y ~ {term}", df, pre="w").params) == 1
    text = message(lambda: grr.late("y ~ d", df, instrument="my column"))
    assert "grr.ame" not in text
    assert len(grr.late("y ~ d", df, instrument=re.search(r"I\(.*\)", text)[0]).params) == 1


def test_a_positive_amount_is_not_cut_at_zero(df):
    term = offered(lambda: grr.ate("y ~ w | x", df))
    assert 0.4 < (df.w > float(term[6:-1])).mean() < 0.6


def test_no_term_is_offered_for_an_array(df):
    assert "I(" not in message(lambda: grr.late("y ~ d", df, instrument=df.educ.to_numpy()))


def test_ame_is_not_offered_for_labels(df):
    assert "grr.ame" not in message(lambda: grr.ate("y ~ g | x", df))


def test_only_labels_are_combined_by_ngroup(df):
    assert "use grr.iv" in message(lambda: grr.late("y ~ d | x", df, instrument=["z", "z2"]))
    assert "instrument='z'" in message(lambda: grr.late("y ~ d | x", df, instrument=["z"]))
    assert "ngroup" not in message(lambda: grr.ate("y ~ d | x", df, weights=["w", "educ"]))
    long = panel().assign(state=lambda long: long.unit % 7, firm=lambda long: long.unit // 7)

    def did(unit):
        return grr.did("y ~ d | x", long, unit=unit, time="time")

    assert "data.groupby(['state', 'firm']).ngroup()" in message(lambda: did(["state", "firm"]))
    same(numbers(did(long.groupby(["state", "firm"]).ngroup())), numbers(did("unit")))


def test_indicators_are_offered_only_where_they_help(df):
    dd = pytest.importorskip("dask.dataframe")
    df = df[["y", "d", "x"]]
    no_x, no_y = (df.assign(**{name: df[name].mask(df.index < 5)}) for name in "xy")
    assert "indicator" in message(lambda: grr.ate("y ~ d | x", no_x, missing="raise"))
    for data in (no_y, dd.from_pandas(no_x, npartitions=2)):
        assert "indicator" not in message(lambda data=data: grr.ate("y ~ d | x", data, missing="raise"))
    assert "indicator" not in message(lambda: grr.ate("y ~ d | x", df.assign(x=np.nan)))
