"""The files of every version open, have exactly the members that they had, and give the same numbers."""

import json

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from genriesz_df.storage.files import READERS, VERSION
from tests.storage.cases import CASES, MEMBERS, outputs
from tests.storage.saved_files import SAVED, UNDRAWN, assert_same, data_of, only, recorded, released, reloaded

FILES = [
    (folder.name, path.stem)
    for folder in sorted(SAVED.glob("v*"))
    if (folder / "outputs.json.gz").exists()
    for path in sorted(folder.glob("*.grr"))
]
EARLY = SAVED / "v1_early"


@pytest.mark.parametrize(("folder", "case"), FILES)
def test_a_file_gives_what_it_gave_when_it_was_written(folder, case):
    members = UNDRAWN if folder == "v1_blocks" else MEMBERS
    found = outputs(grr.load(SAVED / folder / f"{case}.grr"), data_of(case), members)
    assert_same(found, recorded(folder)[case])


def test_every_version_has_a_reader_and_its_files():
    assert sorted(READERS) == list(range(1, VERSION + 1))
    assert {(f"v{version}", case) for version in READERS for case in recorded("v1")} <= set(FILES)
    assert {(f"v{VERSION}", case) for case in CASES} <= set(FILES)


@pytest.mark.parametrize(("folder", "case"), [file for file in FILES if file[0].startswith("v1")])
def test_an_old_file_is_whole_once_it_is_saved_again(folder, case, tmp_path):
    """Those of v1_blocks have several blocks of rows, which become one."""
    members = [name for name in UNDRAWN if name != "benchmark" or case in ("generator", "polynomial", "did_long")]
    again = reloaded(grr.load(SAVED / folder / f"{case}.grr"), tmp_path)
    assert_same(outputs(again, data_of(case), members), only(recorded(folder)[case], members))


def test_what_version_1_kept_only_in_words_becomes_facts():
    account = released("restricted")._record.account
    assert account.trim == (0.2, 0.8)
    assert account.restricted == (~released("restricted").sample).sum() > 0
    assert account.filled == {"gappy": data_of("restricted").gappy.isna().sum()}
    panel = data_of("staggered")
    record = released("staggered")._record
    assert record.description.unit == "unit"
    assert (record.nobs, record.rows_used) == (panel.unit.nunique(), len(panel))
    assert record.timing.treated_units == panel.query("d == 1").unit.nunique()


def early_numbers(result):
    if isinstance(result, grr.ResultSet):
        return {f"{name}: {key}": value for name, one in result.items() for key, value in early_numbers(one).items()}
    balance = result.balance().filter(regex="^(mean_target|smd_|imbalance)")
    found = {"nobs": result.nobs, "balance": balance, "riesz": (result.riesz**2).sum(), "ess": result.diagnostics.ess}
    if isinstance(result, grr.Results):
        found["estimates"] = result.estimates[["estimate", "std_error", "conf_low"]]
        found["hc0"] = result.with_covariance("HC0").bse
        found["influence"] = (result.influence**2).sum()
    return {name: np.asarray(value, dtype=float).ravel() for name, value in found.items()}


@pytest.mark.parametrize("case", sorted(path.stem for path in EARLY.glob("*.grr")))
def test_the_first_files_of_version_1_give_their_numbers(case):
    found = early_numbers(grr.load(EARLY / f"{case}.grr"))
    for key, values in json.loads((EARLY / "numbers.json").read_text())[case].items():
        np.testing.assert_allclose(found[key], values, rtol=1e-9, atol=1e-11, err_msg=key)


def test_the_first_files_of_version_1_give_their_benchmark():
    people = pd.read_csv(EARLY / "people.csv").rename(index="person {}".format)
    benchmarks = grr.load(EARLY / "clustered_ate.grr").sensitivity(benchmark="x1", data=people).benchmarks
    expected = json.loads((EARLY / "numbers.json").read_text())["benchmark"]
    np.testing.assert_allclose(benchmarks[["cf_y", "cf_d"]].iloc[0], expected, rtol=1e-6)
