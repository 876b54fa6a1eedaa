"""Bad files are refused in words as they are loaded, and a failed save harms nothing."""

import hashlib
import io
import json
import os
import pickle
import shutil
import stat
import zipfile

import numpy as np
import pytest

import genriesz_df as grr
from tests.storage.saved_files import SAVED, members_of, released


@pytest.fixture
def saved(tmp_path):
    released("weighted_clustered").save(tmp_path / "result.grr")
    return tmp_path / "result.grr"


@pytest.fixture
def old(tmp_path):
    return shutil.copy(SAVED / "v1/weighted_clustered.grr", tmp_path / "old.grr")


def rewrite(path, member, change, with_digest=False):
    """Edit a member as a zip tool would, with a sound checksum. A change to None deletes it."""
    members = members_of(path)
    members[member] = change(members.get(member))
    if with_digest:
        digest = {member: hashlib.sha256(members[member]).hexdigest()}
        members["sha256.json"] = json.dumps(json.loads(members["sha256.json"]) | digest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(name, content)


def in_json(change):
    def changed(content):
        document = json.loads(content)
        change(document)
        return json.dumps(document).encode()

    return changed


def test_a_newer_version_asks_for_an_upgrade(saved):
    rewrite(saved, "genriesz_df.json", in_json(lambda header: header.update(version=99, written_by="7.0")))
    with pytest.raises(grr.GRRError, match=r"genriesz_df 7\.0 in format version 99.*Upgrade"):
        grr.load(saved)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_truncated_file_is_called_so(saved, old, share):
    for path in (saved, old):
        content = path.read_bytes()
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(grr.GRRError, match="damaged or cut short"):
            grr.load(path)


def test_a_flipped_bit_never_changes_a_result(saved):
    content = saved.read_bytes()
    refused = 0
    for place in np.linspace(0, len(content) - 1, 120).astype(int):
        saved.write_bytes(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        try:
            loaded = grr.load(saved)
        except grr.GRRError:
            refused += 1
        else:  # the bit lay in a part of the zip that nothing reads
            loaded.save(saved)
            assert saved.read_bytes() == content
    assert refused > 100


@pytest.mark.parametrize("member", ["genriesz_df.json", "estimates.json", "results.json", "arrays/0.bin", "notes.txt"])
def test_an_edited_or_added_member_is_refused(saved, member):
    rewrite(saved, member, lambda content: (content or b"") + b" ")
    with pytest.raises(grr.GRRError, match=f"was edited .*{member}"):
        grr.load(saved)


@pytest.mark.parametrize("member", ["sha256.json", "estimates.json", "results.json", "arrays/0.bin"])
def test_a_missing_member_is_refused(saved, member):
    rewrite(saved, member, lambda content: None)
    with pytest.raises(grr.GRRError, match=f"damaged.*{member}"):
        grr.load(saved)


def test_a_file_that_was_only_zipped_again_opens(saved):
    rewrite(saved, "arrays/", lambda content: b"")
    assert grr.load(saved).params.equals(released("weighted_clustered").params)


def _fit(document):
    return document["results"][0]["fits"][0]


def _term(document):
    return document["scores"][0]["by_row"]["residual_terms"][0]


EDITS = {
    "an array past the end": lambda d: d["arrays"][0].__setitem__(2, 10**9),
    "an array before the start": lambda d: d["arrays"][0].__setitem__(2, -8),
    "an array of objects": lambda d: d["arrays"][0].__setitem__(0, "|O"),
    "a shorter array": lambda d: d["arrays"][_fit(d)["by_row"]["outcome"]].__setitem__(1, [3]),
    "no such array": lambda d: _fit(d).update(contrasts=-1),
    "no such scores": lambda d: _fit(d).update(scores=99),
    "no such arm": lambda d: _fit(d)["by_row"].update(side=_fit(d)["by_row"]["position"]),
    "no such population": lambda d: _fit(d)["target"].update(population=2),
    "no such quantity": lambda d: _term(d).update(quantity=2),
    "no such rows": lambda d: _term(d).update(row_ranges=[[0, 5], [900, 990]]),
    "no such estimator": lambda d: d["results"][0].update(estimator="IPW"),
    "other features": lambda d: _term(d)["leverage"].update(features=_fit(d)["by_row"]["design"]),
    "other clusters": lambda d: d["results"][0]["standard_errors"]["clusters"][0].update(count=400),
    "other names": lambda d: d["results"][0]["effects"].update(names=["a", "b"]),
    "no index": lambda d: d["results"][0]["frame"].update(index=None),
    "a missing field": lambda d: _fit(d).pop("balance"),
    "an unknown type": lambda d: d["nodes"][-1].update(type="fractions.Fraction"),
    "no result": lambda d: d.update(results=[]),
}


@pytest.mark.parametrize("edit", EDITS)
def test_parts_that_disagree_are_refused_even_with_sound_digests(saved, edit):
    rewrite(saved, "results.json", in_json(lambda document: None), with_digest=True)
    grr.load(saved)
    rewrite(saved, "results.json", in_json(EDITS[edit]), with_digest=True)
    with pytest.raises(grr.GRRError, match="damaged"):
        grr.load(saved)


def _fields(document, tag):
    return next(node["fields"] for node in document["nodes"] if node["type"] == tag)


OLD_EDITS = {
    "another field": lambda d: _fields(d, "record").update(other=1),
    "an unknown type": lambda d: d["nodes"][-1].update(type="fractions.Fraction"),
    "no such arm": lambda d: _fields(d, "rows").update(side=_fields(d, "rows")["position"]),
    "a shorter array": lambda d: _fields(d, "predicted").update(gamma=_fields(d, "fit")["weights"]),
    "no Hessian": lambda d: _fields(d, "equation").update(root=None),
    "no such estimator": lambda d: _fields(d, "results").update(estimator="IPW"),
    "no such covariance": lambda d: _fields(d, "sampling").update(cov_type="HC9"),
    "another size": lambda d: _fields(d, "sampling").update(size=3),
    "a number for text": lambda d: _fields(d, "description").update(formula=3),
    "no result": lambda d: d.update(root=None),
}


@pytest.mark.parametrize("edit", OLD_EDITS)
def test_a_version_1_file_whose_parts_disagree_is_refused(old, edit):
    rewrite(old, "nodes.json", in_json(OLD_EDITS[edit]))
    with pytest.raises(grr.GRRError, match="damaged"):
        grr.load(old)


def test_a_pickled_array_is_never_opened(old):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{"a": 1}], dtype=object), allow_pickle=True)
    rewrite(old, "arrays/0.npy", lambda _: pickled.getvalue())
    with pytest.raises(grr.GRRError, match="not a plain array"):
        grr.load(old)


def test_foreign_files_are_called_so(tmp_path):
    path, arrays = tmp_path / "other", io.BytesIO()
    np.savez(arrays, x=np.ones(3))
    for content, words in [
        (b"y,d\n1,0\n", "not a saved result"),
        (arrays.getvalue(), "not a saved result"),
        (pickle.dumps(released("ate")), "looks like a pickle"),
        (b"", "is empty"),
    ]:
        path.write_bytes(content)
        with pytest.raises(grr.GRRError, match=words):
            grr.load(path)
    with pytest.raises(FileNotFoundError):
        grr.load(tmp_path / "absent.grr")


# Writing


@pytest.mark.parametrize("step", ["zipfile.ZipFile.writestr", "os.fsync", "os.replace"])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_file_and_no_litter(saved, monkeypatch, step, failure):
    def fail(*args, **keywords):
        raise failure

    result, before = released("late"), saved.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(failure):
        patch.setattr(step, fail)
        result.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions and links")
def test_saving_again_keeps_permissions_and_links(saved):
    link = saved.with_name("link.grr")
    link.symlink_to(saved)
    saved.chmod(0o600)
    released("late").save(str(link))
    assert link.is_symlink()
    assert stat.S_IMODE(saved.stat().st_mode) == 0o600
    assert grr.load(saved).params.equals(released("late").params)


def test_bad_targets_are_explained(tmp_path):
    result = released("ate")
    for call, words in [
        (lambda: result.save(tmp_path / "absent" / "result.grr"), "does not exist"),
        (lambda: result.save(tmp_path), "is a folder"),
        (lambda: result.save(io.BytesIO()), "name of a file"),
        (lambda: result.save(tmp_path / "result.grr", rows="no"), "must be True, or False"),
    ]:
        with pytest.raises(grr.GRRError, match=words):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("case", "name", "advice"),
    [
        ("ate", "t3.tex", r"grr\.table\(result\)\.save"),
        ("outcomes", "t3.CSV", r"grr\.table\(result\)\.save"),
        ("ate", "f1.pdf", r"plot\(\)\.figure\.savefig"),
        ("weights", "t1.docx", r"grr\.balance_table\(result\)\.save"),
    ],
)
def test_a_table_or_a_figure_is_never_replaced_by_data(tmp_path, case, name, advice):
    (tmp_path / name).write_text("an exhibit")
    with pytest.raises(grr.GRRError, match=advice):
        released(case).save(tmp_path / name)
    assert (tmp_path / name).read_text() == "an exhibit"
