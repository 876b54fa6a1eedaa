"""A file holds what docs/format.md says, and plain tools can read it."""

import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pytest

import genriesz_df as grr
from genriesz_df.storage.values import SETTINGS
from tests.storage.cases import CASES
from tests.storage.saved_files import members_of, released, reloaded

PAGE = (Path(__file__).parents[2] / "docs/format.md").read_text(encoding="utf-8")
# The keys of these are the user's names, or the estimators'.
FREE_KEYS = re.compile(r"keywords|checksums|further_tables|fields|fixed_effect_levels|.*_by_(column|arm|reason)")
ESTIMATORS = {"RA", "RW", "ARW", "TMLE", "conventional", "bias-aware"}


def key_sets(value):
    if isinstance(value, list):
        for item in value:
            yield from key_sets(item)
    elif isinstance(value, dict):
        if not value.keys() <= ESTIMATORS and value.keys() != {"node"}:
            yield frozenset(value)
        for key, item in value.items():
            if not FREE_KEYS.fullmatch(key):
                yield from key_sets(item)


def test_the_manual_lists_exactly_the_keys_of_each_object(tmp_path):
    tables = re.findall(r"(?m)^\| Key .*\n.*\n((?:\|.*\n)+)", PAGE)
    documented = {
        frozenset(key for row in table.splitlines() for key in re.findall(r"`(\w+)`", row.split("|")[1]))
        for table in tables
    }
    written = set()
    for case in CASES:
        released(case).save(tmp_path / "result.grr")
        members = members_of(tmp_path / "result.grr")
        for name in ("genriesz_df.json", "estimates.json", "results.json"):
            written |= set(key_sets(json.loads(members[name])))
    assert written == documented


def test_plain_json_gives_the_reported_numbers(tmp_path):
    result = released("late_by")
    result.save(tmp_path / "result.grr", rows=False)
    members = members_of(tmp_path / "result.grr")
    assert next(iter(members)) == "genriesz_df.json"
    assert json.loads(members["genriesz_df.json"])["version"] == 3
    (reported,) = json.loads(members["estimates.json"], parse_constant=pytest.fail)
    headline = reported["effects"][reported["estimator"]]
    assert headline["names"] == list(result.params.index)
    assert headline["estimates"] == list(result.params)
    assert headline["std_errors"] == list(result.bse)
    assert headline["covariance"] == result.cov_params().to_numpy().tolist()
    assert reported["effects"]["RA"]["std_errors"] == list(result.estimates.loc["RA", "std_error"])
    assert reported["stages"]["estimates"][1::2] == list(result.first_stage.estimate)


@pytest.mark.parametrize("rows", [True, False])
def test_a_large_covariance_is_left_to_the_scores(tmp_path, monkeypatch, rows):
    monkeypatch.setattr("genriesz_df.storage.version2.documents.MOST_EFFECTS_IN_TEXT", 2)
    result = released("staggered")
    loaded = reloaded(result, tmp_path, rows)
    assert json.loads(members_of(tmp_path / "result.grr")["estimates.json"])[0]["effects"]["ARW"]["covariance"] is None
    assert loaded.bse.equals(result.bse)
    np.testing.assert_allclose(loaded.cov_params(), result.cov_params(), rtol=1e-12, atol=1e-16)


def test_every_generator_and_basis_without_code_is_saved_with_all_its_keywords():
    public = [value for value in vars(grr).values() if isinstance(value, type)]
    ours = {kind for kind in public if kind.__module__.split(".")[1:2] in (["bases"], ["generators"])}
    assert ours - {kind for kind, _ in SETTINGS.values()} == {grr.Bregman, grr.TorchEmbedding}
    for kind, keywords in SETTINGS.values():
        assert set(keywords) == {field.name for field in dataclasses.fields(kind)}
