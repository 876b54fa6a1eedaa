"""A saved or pickled result is whole, old files open, and bad files are refused in words."""

import datetime as dt
import decimal
import functools
import io
import json
import os
import pickle
import stat
import uuid
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import genriesz_df as grr
from genriesz_df.generators import Generator
from genriesz_df.learners.layouts import Layout
from genriesz_df.results.storage import files, registry, save
from tests.results import write_saved

N = 240
FORMULA = "y ~ d | x1 + x2"


def people():
    frame = grr.datasets.binary_treatment(N, 3, clusters=24)
    frame = frame.assign(y2=frame.y**2, w=1.0 + frame.village % 3, g=np.where(frame.x3 > 0, "a", "b"))
    frame = frame.assign(region=frame.village // 2, arm=frame.d * (1 + np.arange(N) % 2), t=np.arange(N) % 2)
    frame.loc[[3, 77], "x1"] = np.nan
    return frame.assign(hit=(frame.y > 1).astype(int))


def panel():
    frame = grr.datasets.staggered_panel(150).query("year <= 2004")
    return frame.assign(region=frame.unit // 5)


def with_region(frame):
    return frame.assign(region=np.arange(len(frame)) // 6)


def wide():
    frame = with_region(grr.datasets.binary_treatment(3000, 2))
    return frame.assign(site=np.arange(3000) % 120)


def learner(data):
    from sklearn.linear_model import LinearRegression

    return grr.ate(FORMULA, data, outcome_model=LinearRegression(), folds=2)


def contrast(df, gamma):
    return gamma(df.assign(d=1)) - gamma(df.assign(d=0))


CASES = {
    "clustered": (people, lambda data: grr.ate(FORMULA, data, cluster="village", weights=data.w)),
    "two_way": (people, lambda data: grr.att(FORMULA, data, cluster=data[["village", "region"]], generator=grr.BP())),
    "cross_fitted": (people, lambda data: grr.ate(FORMULA, data, cross_fit=True, folds=2, cluster="region")),
    "repeated": (people, lambda data: grr.atc(FORMULA, data, cross_fit=True, folds=2, repeats=2)),
    "basis": (people, lambda data: grr.ate(FORMULA, data, basis=grr.Polynomial(2), generator="sq")),
    "leaves": (people, lambda data: grr.ate(FORMULA, data, basis=grr.Catchment(10), riesz_lam=0.1, cross_fit=False)),
    "groups": (people, lambda data: grr.ate(FORMULA, data, by="g", riesz_method="logit")),
    "arms": (people, lambda data: grr.ate("y ~ C(arm) | x1 + x2", data, control=0, interact="x2")),
    "matching": (people, lambda data: grr.att(FORMULA, data, riesz_method="nn_matching")),
    "bernoulli": (people, lambda data: grr.att("hit ~ d | x1 + x2", data, outcome_model="logit")),
    "no_model": (people, lambda data: grr.ate(FORMULA, data, outcome_model="none", trim=(0.2, 0.8))),
    "cross_sections": (people, lambda data: grr.did(FORMULA, data, time="t")),
    "weights": (people, lambda data: grr.balance("d ~ x1 + x2", data, max_smd=0.05)),
    "outcomes": (people, lambda data: grr.ate("y + y2 ~ d | x1 + x2", data)),
    "sparse": (wide, lambda data: grr.ate("y ~ d | x1 + x2 + C(site)", data, interact="x1 + x2", cov_type="HC0")),
    "staggered": (panel, lambda data: grr.did(FORMULA, data, unit="unit", time="year")),
    "late": (lambda: with_region(grr.datasets.noncompliance(N)), lambda data: grr.late(FORMULA, data, instrument="z")),
    "ame": (lambda: with_region(grr.datasets.continuous_treatment(N)), lambda data: grr.ame(FORMULA, data)),
    "learner": (people, learner),
    "functional": (people, lambda data: grr.functional(FORMULA, data, m=lambda df, gamma: contrast(df, gamma))),
    "policy": (
        lambda: with_region(grr.datasets.continuous_treatment(N)),
        lambda data: grr.policy_effect(FORMULA, data, policy=lambda df: df.d + 0.1),
    ),
    "bregman": (people, lambda data: grr.ate(FORMULA, data, generator=grr.Bregman(lambda t: t * np.log(t) - t))),
}
WITH_LAMBDAS = ("functional", "policy", "bregman")

MEMBERS = {
    "summary": lambda r, data: str(r.summary()),
    "nobs": lambda r, data: r.nobs,
    "estimates": lambda r, data: r.estimates,
    "cov_params": lambda r, data: r.cov_params(),
    "potential_outcomes": lambda r, data: r.potential_outcomes,
    "first_stage": lambda r, data: r.first_stage,
    "balance": lambda r, data: r.balance(),
    "other terms": lambda r, data: r.balance("I(x2**2)", data),
    "diagnostics": lambda r, data: repr(r.diagnostics),
    "sample": lambda r, data: r.sample,
    "balancing_weights": lambda r, data: r.balancing_weights,
    "riesz": lambda r, data: r.riesz,
    "influence": lambda r, data: r.influence,
    "nuisances": lambda r, data: r.nuisances,
    "with_estimator": lambda r, data: r.with_estimator("tmle").tidy(),
    "with_covariance": lambda r, data: r.with_covariance("HC1").tidy(),
    "new cluster": lambda r, data: r.with_covariance("CRV1", cluster="region", data=data).tidy(),
    "aggregate": lambda r, data: r.aggregate("event").tidy(),
    "bootstrap": lambda r, data: r.bootstrap(99),
    "sensitivity": lambda r, data: r.sensitivity().bounds,
}


@functools.cache
def fitted(case):
    make, fit = CASES[case]
    data = make()
    return fit(data), data


def reloaded(result, folder):
    result.save(folder / "result.grr")
    return grr.load(folder / "result.grr")


def assert_same(left, right):
    if isinstance(left, (pd.DataFrame, pd.Series)):
        pd.testing.assert_frame_equal(pd.DataFrame(left), pd.DataFrame(right), rtol=1e-11, atol=1e-12)
    else:
        assert left == right


def assert_whole(copies, result, data):
    """Each member gives the same as the original's, or the same refusal."""
    assert all(type(copy) is type(result) for copy in copies)
    if isinstance(result, grr.ResultSet):
        for copy in copies:
            assert_same(copy.bootstrap(99), result.bootstrap(99))
        for name in result:
            assert_whole([copy[name] for copy in copies], result[name], data)
        return
    names = list(MEMBERS) if isinstance(result, grr.Results) else [*list(MEMBERS)[:2], *list(MEMBERS)[6:12]]
    answered = 0
    for name in names:
        try:
            expected = MEMBERS[name](result, data)
        except grr.GRRError as error:
            for copy in copies:
                with pytest.raises(type(error)) as caught:
                    MEMBERS[name](copy, data)
                assert str(caught.value) == str(error)
        else:
            answered += 1
            for copy in copies:
                assert_same(MEMBERS[name](copy, data), expected)
    assert answered >= 0.6 * len(names)


@pytest.mark.parametrize("case", CASES)
def test_saved_and_pickled_results_are_whole(case, tmp_path):
    result, data = fitted(case)
    assert_whole([reloaded(result, tmp_path), pickle.loads(pickle.dumps(result))], result, data)


@pytest.mark.parametrize("case", ["clustered", "two_way", "basis", "staggered", "ame"])
def test_a_benchmark_refits_from_the_saved_call(case, tmp_path):
    result, data = fitted(case)
    expected = result.sensitivity(benchmark="x2", data=data).benchmarks
    assert_same(reloaded(result, tmp_path).sensitivity(benchmark="x2", data=data).benchmarks, expected)


@pytest.mark.parametrize("case", [*WITH_LAMBDAS, "learner"])
def test_without_its_functions_a_benchmark_asks_for_a_refit(case, tmp_path):
    result, data = fitted(case)
    copies = [reloaded(result, tmp_path)] + [pickle.loads(pickle.dumps(result))] * (case in WITH_LAMBDAS)
    for copy in copies:
        with pytest.raises(grr.GRRError, match="Fit again"):
            copy.sensitivity(benchmark="x2", data=data)
    assert result._record.request is not None


def test_a_changed_result_keeps_its_changes(tmp_path):
    result, data = fitted("staggered")
    changed = result.with_estimator("ra").with_covariance(cluster="region", data=data).aggregate("event", (-2, np.inf))
    loaded = reloaded(changed, tmp_path)
    assert_same(loaded.tidy(), changed.tidy())
    assert_same(loaded.aggregate("cohort").tidy(), changed.aggregate("cohort").tidy())
    assert loaded.cov_type == "CRV3"


def test_a_loaded_result_saves_to_the_same_bytes(tmp_path):
    reloaded(fitted("staggered")[0], tmp_path).save(tmp_path / "again.grr")
    assert (tmp_path / "again.grr").read_bytes() == (tmp_path / "result.grr").read_bytes()


def test_shared_objects_stay_shared_and_are_stored_once(tmp_path):
    data = grr.datasets.binary_treatment(3000, 30).assign(y2=lambda df: df.y**2)
    loaded = reloaded(grr.ate("y + y2 ~ d | " + " + ".join(f"x{n}" for n in range(1, 31)), data), tmp_path)
    study = loaded["y"]._record.study
    fit = study.pieces[0].fit
    assert all(splits[0].parts[0].source.fit is fit for splits in study.effects.by_estimator.values())
    rows = fit.blocks.collect()[0].rows
    assert all(point.inputs.terms is rows.observed.terms for point in rows.points)
    with zipfile.ZipFile(tmp_path / "result.grr") as archive:
        assert sum(member.file_size > 3000 * 30 * 8 for member in archive.infolist()) == 1


def test_many_blocks_and_sparse_columns_come_back_as_such(tmp_path, monkeypatch):
    assert sparse.issparse(reloaded(fitted("sparse")[0], tmp_path)._record.study.pieces[0].fit.blocks.items[0].terms)
    monkeypatch.setattr("genriesz_df.core.blocks.MIN_BLOCK_ROWS", 50)
    monkeypatch.setattr("genriesz_df.core.blocks.BLOCK_CELLS", 1)
    data = people()
    result = grr.ate(FORMULA, data)
    loaded = reloaded(result, tmp_path)
    assert len(loaded._record.study.pieces[0].fit.blocks.items) == 5
    expected = grr.ate(FORMULA, data, cluster="village").tidy()
    pd.testing.assert_frame_equal(loaded.with_covariance(cluster="village", data=data).tidy(), expected, rtol=1e-7)


def test_sparse_features_are_saved(tmp_path):
    data = people()
    result = grr.ate(FORMULA, data, basis=grr.ForestLeaves(3, 3), riesz_lam=0.1, outcome_lam=0.1, cross_fit=False)
    assert_same(reloaded(result, tmp_path).estimates, result.estimates)


# The data's index


def repeated(*labels, dtype=object):
    return pd.Index(list(labels) * (N // len(labels)), dtype=dtype, tupleize_cols=False)


def arrow(kind, *labels):
    import pyarrow

    return pd.Index(pd.array(list(labels) * (N // len(labels)), dtype=pd.ArrowDtype(kind(pyarrow))))


def in_dateutil_zone(days):
    try:
        return days.tz_localize("dateutil/Europe/London")
    except AttributeError:
        pytest.skip("This pandas cannot use this dateutil's zones.")


DAYS = pd.date_range("2020-03-01", periods=N, name="day")
MOMENT = dt.datetime(2021, 3, 4, 5, 6, 7, 8)
INDEXES = {
    "range": lambda: pd.RangeIndex(3 * N, 0, -3, name="row"),
    "duplicated": lambda: pd.Index(np.arange(N, dtype=np.uint8) // 3),
    "floats": lambda: repeated(0.5, np.nan, np.inf, dtype="float32"),
    "text": lambda: repeated("a", "é\0", "\U0001f600", None, dtype=None).rename(("two", 2)),
    "string": lambda: repeated("a", "", None, dtype="string"),
    "object": lambda: repeated("a", "b"),
    "mixed": lambda: repeated(1, 1.0, True, "1", None, np.nan, (1, "a"), 2**70, b"\xff", np.int32(4), pd.NA, pd.NaT),
    "calendar": lambda: repeated(MOMENT, MOMENT.date(), MOMENT.time(), dt.timedelta(1, 2, 3), pd.Timedelta(5, "ns")),
    "scalars": lambda: repeated(
        decimal.Decimal("1.10"),
        uuid.UUID(int=5),
        pd.Period("2020Q1"),
        pd.Interval(0, 1),
        pd.Timestamp("2020-01-01", tz="Asia/Tokyo"),
        MOMENT.replace(tzinfo=dt.timezone.utc),
    ),
    "multi": lambda: pd.MultiIndex.from_arrays([repeated("a", None), DAYS.tz_localize("UTC"), np.arange(N) // 7]),
    "days": lambda: DAYS,
    "seconds": lambda: pd.DatetimeIndex([None, *DAYS[1:]]).as_unit("s"),
    "zoned": lambda: pd.date_range("2020-10-24", periods=N, freq="30min", tz="Europe/Berlin"),
    "dateutil": lambda: in_dateutil_zone(DAYS),
    "offset": lambda: DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5, minutes=30))),
    "timedelta": lambda: pd.timedelta_range(0, periods=N),
    "quarters": lambda: pd.period_range("1990Q1", periods=N, freq="Q-MAR"),
    "months": lambda: pd.period_range("1990-01", periods=N, freq="M"),
    "years": lambda: pd.period_range("1800", periods=N, freq="Y"),
    "categorical": lambda: pd.CategoricalIndex(repeated("b", "a", None), ["b", "unused", "a"], ordered=True),
    "bins": lambda: pd.CategoricalIndex(pd.cut(np.arange(N), 4)),
    "intervals": lambda: pd.interval_range(0, N, closed="left"),
    "nullable": lambda: repeated(2**60 + 1, None, dtype="Int64"),
    "nullable floats": lambda: repeated(0.5, None, dtype="Float64"),
    "boolean": lambda: repeated(True, None, False, dtype="boolean"),
    "arrow integers": lambda: arrow(lambda pa: pa.int64(), 2**60 + 1, None),
    "arrow text": lambda: arrow(lambda pa: pa.string(), "a", None),
    "arrow dates": lambda: arrow(lambda pa: pa.date32(), MOMENT.date(), None),
    "arrow times": lambda: arrow(lambda pa: pa.timestamp("us", "Europe/Paris"), MOMENT, None),
    "arrow decimals": lambda: arrow(lambda pa: pa.decimal128(9, 2), decimal.Decimal("1.10"), None),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_rows_come_back_on_the_original_index(kind, tmp_path):
    index = INDEXES[kind]()
    data = people().set_axis(index)
    result = grr.ate(FORMULA, data)
    loaded = reloaded(result, tmp_path)
    weights = loaded.balancing_weights
    pd.testing.assert_index_equal(weights.index, index, exact=True)
    assert list(map(type, weights.index)) == list(map(type, index))
    assert getattr(weights.index, "freq", None) == getattr(index, "freq", None)
    np.testing.assert_array_equal(weights, result.balancing_weights)
    assert loaded.with_covariance(cluster="village", data=data).cov_type == "CRV3"


def test_an_index_of_arbitrary_objects_is_refused(tmp_path):
    result = grr.ate(FORMULA, people().set_axis([object() for _ in range(N)]))
    with pytest.raises(grr.GRRError, match=r"type object.*reset_index"):
        result.save(tmp_path / "result.grr")
    assert not list(tmp_path.iterdir())


# Files of every version


@pytest.mark.parametrize("version", range(1, registry.VERSION + 1))
def test_files_of_every_version_give_their_numbers(version):
    folder = write_saved.SAVED / f"v{version}"
    expected = json.loads((folder / "numbers.json").read_text())
    found = write_saved.benchmark(grr.load(folder / "clustered_ate.grr"), write_saved.read_data(folder))
    np.testing.assert_allclose(found, expected.pop("benchmark"), rtol=1e-6)
    assert set(expected) == {path.stem for path in folder.glob("*.grr")}
    for name, numbers in expected.items():
        loaded = grr.load(folder / f"{name}.grr")
        found = write_saved.numbers(loaded)
        for key, values in numbers.items():
            np.testing.assert_allclose(found[key], values, rtol=1e-9, atol=1e-11, err_msg=f"{name}: {key}")
        assert str(loaded.summary())


def test_each_tag_has_the_fields_of_its_version():
    pinned = json.loads((write_saved.SAVED / f"v{registry.VERSION}" / "fields.json").read_text())
    assert write_saved.tag_fields() == pinned, "A saved class changed. See results/storage/registry.py."


def test_every_older_version_has_a_migration_and_every_kind_a_tag():
    assert sorted(registry.MIGRATIONS) == list(range(1, registry.VERSION))
    ours = [kind for base in (Layout, Generator) for kind in base.__subclasses__() if "genriesz_df" in kind.__module__]
    assert {kind for kind in ours if kind not in registry.TAGS} == {grr.Bregman}


@pytest.fixture
def saved(tmp_path):
    fitted("clustered")[0].save(tmp_path / "result.grr")
    return tmp_path / "result.grr"


def rewrite(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member] = change(members[member])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_migrations_run_in_order(saved, monkeypatch):
    def step(text):
        def migrate(nodes):
            next(node for node in nodes if node["type"] == "description")["fields"]["outcome"] += text

        return migrate

    version = registry.VERSION
    monkeypatch.setattr(registry, "MIGRATIONS", {version: step(" one"), version + 1: step(" two")})
    monkeypatch.setattr(registry, "VERSION", version + 2)
    assert grr.load(saved).model.endog_names == "y one two"


# Bad files


def test_a_newer_version_asks_for_an_upgrade(saved):
    rewrite(saved, files.HEADER, lambda text: json.dumps(json.loads(text) | {"version": 99, "written_by": "7.0"}))
    with pytest.raises(grr.GRRError, match=r"genriesz_df 7\.0 in format version 99.*Upgrade"):
        grr.load(saved)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_truncated_file_is_called_so(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(grr.GRRError, match="damaged or cut short"):
        grr.load(saved)


def test_a_flipped_bit_never_changes_a_result(saved):
    content, refused = saved.read_bytes(), 0
    for place in np.linspace(0, len(content) - 1, 120).astype(int):
        saved.write_bytes(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        try:
            loaded = grr.load(saved)
        except grr.GRRError:
            refused += 1
        else:  # the bit lay in a part of the zip that nothing reads
            loaded.save(saved)
            assert saved.read_bytes() == content
    assert refused > 80


def test_foreign_files_are_called_so(tmp_path):
    path, arrays = tmp_path / "other", io.BytesIO()
    np.savez(arrays, x=np.ones(3))
    for content, words in [
        (b"y,d\n1,0\n", "not a saved result"),
        (arrays.getvalue(), "not a saved result"),
        (pickle.dumps(fitted("clustered")[0]), "looks like a pickle"),
        (b"", "is empty"),
    ]:
        path.write_bytes(content)
        with pytest.raises(grr.GRRError, match=words):
            grr.load(path)
    with pytest.raises(FileNotFoundError):
        grr.load(tmp_path / "absent.grr")


def test_unknown_types_and_fields_are_refused(saved):
    rewrite(saved, files.NODES, lambda text: text.replace(b'"left_out"', b'"other"'))
    with pytest.raises(grr.GRRError, match=r"'record' differs in the fields \['left_out', 'other'\]"):
        grr.load(saved)
    rewrite(saved, files.NODES, lambda text: text.replace(b'"type":"record"', b'"type":"fractions.Fraction"'))
    with pytest.raises(grr.GRRError, match=r"unknown type 'fractions\.Fraction'"):
        grr.load(saved)


def test_a_pickled_array_is_never_opened(saved):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{"a": 1}], dtype=object), allow_pickle=True)
    rewrite(saved, "arrays/0.npy", lambda _: pickled.getvalue())
    with pytest.raises(grr.GRRError, match="not a plain array"):
        grr.load(saved)


# Writing


@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.fsync", "os.replace"])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_file_and_no_litter(saved, monkeypatch, step, failure):
    def fail(*args, **keywords):
        raise failure

    result, before = fitted("late")[0], saved.read_bytes()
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
    fitted("late")[0].save(str(link))
    assert link.is_symlink()
    assert stat.S_IMODE(saved.stat().st_mode) == 0o600
    assert_same(grr.load(saved).params, fitted("late")[0].params)


def test_bad_targets_are_explained(tmp_path):
    result = fitted("clustered")[0]
    for call, words in [
        (lambda: result.save(tmp_path / "absent" / "result.grr"), "does not exist"),
        (lambda: result.save(tmp_path), "is a folder"),
        (lambda: result.save(io.BytesIO()), "name of a file"),
        (lambda: save(result.tidy(), tmp_path / "result.grr"), "not DataFrame"),
    ]:
        with pytest.raises(grr.GRRError, match=words):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("function", "formula", "name", "advice"),
    [
        (grr.ate, FORMULA, "t3.tex", r"grr\.table\(result\)\.save"),
        (grr.ate, "y + x3 ~ d", "t3.CSV", r"grr\.table\(result\)\.save"),
        (grr.ate, FORMULA, "f1.pdf", r"plot\(\)\.figure\.savefig"),
        (grr.balance, "d ~ x1", "t1.docx", r"grr\.balance_table\(result\)\.save"),
    ],
)
def test_a_table_or_a_figure_is_never_replaced_by_data(tmp_path, function, formula, name, advice):
    (tmp_path / name).write_text("an exhibit")
    with pytest.raises(grr.GRRError, match=advice):
        function(formula, people()).save(tmp_path / name)
    assert (tmp_path / name).read_text() == "an exhibit"
