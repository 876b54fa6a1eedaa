"""`trend_sensitivity()` on fitted event studies."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import genriesz_df as grr
from tests.data import load

KINDS = ["relative", "smooth"]
pytestmark = pytest.mark.filterwarnings("ignore:Only cohorts of one unit")

# honestdid 0.1.1, on the params and cov_params() of each study: createSensitivityResults(method="FLCI", Mvec=, l_vec=)
# and createSensitivityResults_relativeMagnitudes(Mbarvec=, l_vec=), on 400 or 600 grid points that hold the interval.
HONESTDID = [
    ("panel", None, 0, "smooth", 0.0, 0.685, 1.2393),
    ("panel", None, 0, "smooth", 0.02, 0.6739, 1.2491),
    ("panel", None, 0, "smooth", 0.1, 0.5649, 1.3466),
    ("panel", None, 0, "relative", 0.5, 0.706, 1.2364),
    ("panel", None, 0, "relative", 2.0, 0.2461, 1.6603),
    ("castle", (-5, 3), "average", "smooth", 0.0, -0.0592, 0.1405),
    ("castle", (-5, 3), "average", "smooth", 0.02, -0.2682, 0.2681),
    ("castle", (-5, 3), "average", "smooth", 0.1, -0.9531, 0.5111),
    ("castle", (-5, 3), 0, "smooth", 0.0, -0.0287, 0.2162),
    ("castle", (-5, 3), 0, "smooth", 0.02, -0.1117, 0.2327),
    ("castle", (-5, 3), 0, "smooth", 0.1, -0.3653, 0.1995),
    ("castle", (-5, 3), 0, "relative", 0.5, -0.1891, 0.1893),
    ("castle", (-5, 3), 0, "relative", 2.0, -0.429, 0.3525),
    ("panel", (-4, 0), 0, "relative", 0.5, 0.7102, 1.2322),
    ("panel", (-4, 0), 0, "relative", 2.0, 0.225, 1.6814),
    ("castle", (-5, 0), 0, "relative", 0.5, -0.1915, 0.1916),
    ("castle", (-5, 0), 0, "relative", 2.0, -0.434, 0.3525),
    ("castle", (-5, 3), "average", "relative", 0.5, -0.2505, 0.2233),
    ("castle", (-5, 3), "average", "relative", 2.0, -0.8904, 0.8515),
    ("panel", (-2, 1), 1, "relative", 0.5, 1.1175, 1.7391),
    ("panel", (-2, 1), 1, "relative", 2.0, 0.4866, 2.2652),
    ("panel", None, "average", "relative", 0.5, 1.3321, 2.2647),
    ("panel", None, "average", "relative", 2.0, 0.0526, 3.533),
]


def did(data, formula="y ~ d", **keywords):
    return grr.did(formula, data, unit="unit", time="year", **keywords)


@functools.cache
def cells(name="panel"):
    if name == "panel":
        return did(grr.datasets.staggered_panel(), "y ~ d | x1 + x2", cov_type="HC3")
    with pytest.warns(grr.GRRWarning):
        return grr.did("l_homicide ~ post", load("castle"), unit="sid", time="year", cov_type="HC3")


def one_cohort(years=range(1, 9), start=6, gap=lambda year: 0.0 * year, noise=1.0, units=200):
    """The effect is 5, and `gap` is the violation of parallel trends."""
    data = pd.DataFrame([(unit, year) for unit in range(units) for year in years], columns=["unit", "year"])
    treated = data.unit % 2
    data["d"] = treated * (data.year >= start)
    data["y"] = 5 * data.d + treated * gap(data.year) + noise * np.random.default_rng(0).normal(size=len(data))
    return data


def ends(result, *arguments, **keywords):
    return result.trend_sensitivity(*arguments, **keywords).intervals.to_numpy()


@pytest.mark.parametrize(("name", "window", "event", "kind", "bound", "low", "high"), HONESTDID)
def test_agreement_with_honestdid(name, window, event, kind, bound, low, high):
    found = ends(cells(name).aggregate("event", window), kind, bound, event)
    # Its relative ends lie on a grid, and rest on a simulated critical value.
    share = 0.03 if kind == "relative" else 0.003
    np.testing.assert_allclose(found[0], [low, high], atol=share * (high - low))


@pytest.mark.parametrize("clusters", [None, 16])
def test_no_violation_is_the_usual_interval(clusters):
    data = one_cohort()
    events = did(data, cluster=clusters and data.unit // 2 % clusters).aggregate("event")
    analysis = events.trend_sensitivity(M=0, event=1, alpha=0.1)
    usual = events.conf_int(0.1).loc[["d[event=1]"]]
    np.testing.assert_allclose(analysis.intervals, usual, rtol=1e-5)
    np.testing.assert_allclose(analysis.original[["conf_low", "conf_high"]], usual)
    mean = events.t_test(np.array([[0, 0, 0, 0, 1, 1, 1]]) / 3).conf_int()
    np.testing.assert_allclose(ends(events, M=0, event="average"), mean, rtol=1e-5)


@pytest.mark.parametrize("years", [range(1, 9), [1, 2, 5, 6, 8], [1, 3, 4, 6, 8]])
@pytest.mark.filterwarnings("ignore:The periods are unevenly")
def test_without_noise_the_intervals_are_the_identified_sets(years):
    straight = did(one_cohort(years, gap=lambda year: 0.3 * year, noise=1e-6))
    elapsed = 8 - max(year for year in years if year < 6)
    np.testing.assert_allclose(ends(straight, "relative", 1, event=2), [[5, 5 + 0.6 * elapsed]], atol=1e-4)
    np.testing.assert_allclose(ends(straight, "smooth", 0, event=2), [[5, 5]], atol=1e-4)
    assert straight.trend_sensitivity(event=2).breakdown == pytest.approx(1 + 5 / (0.3 * elapsed), rel=1e-4)
    # A parabola bends at the limit throughout, so the truth is at the interval's end.
    bent = did(one_cohort(years, gap=lambda year: 0.1 * year**2, noise=1e-6))
    assert ends(bent, "smooth", 0.2, event=2)[0, 0] == pytest.approx(5, abs=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_units_of_time_and_outcome_do_not_matter(kind):
    data = one_cohort()
    expected = ends(did(data), kind, 0.2, event=1)
    scale = 1e-8
    other = did(data.assign(year=1990 + 5 * data.year, y=-scale * data.y))
    found = ends(other, kind, 0.2 * (scale if kind == "smooth" else 1), event=5)
    np.testing.assert_allclose(-found[:, ::-1] / scale, expected, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_varying_base_gives_the_same_for_one_cohort(kind):
    data = one_cohort()
    found = ends(did(data, base_period="varying"), kind, [0, 0.5], "average")
    np.testing.assert_allclose(found, ends(did(data), kind, [0, 0.5], "average"), rtol=1e-6)


@pytest.mark.parametrize("base_period", ["universal", "varying"])
def test_anticipation_is_not_taken_for_a_trend(base_period):
    data = one_cohort(gap=lambda year: 0.3 * year + 2 * (year == 5), noise=1e-6)
    result = did(data, anticipation=1, base_period=base_period)
    np.testing.assert_allclose(ends(result, "relative", 1), [[5, 5 + 2 * 0.6]], atol=1e-4)
    np.testing.assert_allclose(ends(result, "smooth", 0, "average"), [[5, 5]], atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_window_leaves_out_periods(kind):
    data = one_cohort(gap=lambda year: 4.0 * (year == 1))
    found = ends(did(data).aggregate("event", (-3, 1)), kind, 0.5, "average")
    np.testing.assert_allclose(found, ends(did(data[data.year.between(3, 7)]), kind, 0.5, "average"), rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_interval_ends_at_zero_at_the_breakdown(kind):
    breakdown = cells().trend_sensitivity(kind).breakdown
    assert ends(cells(), kind, breakdown)[0, 0] == pytest.approx(0, abs=1e-6)
    assert (ends(cells(), kind, np.linspace(0, 0.99 * breakdown, 8))[:, 0] > 0).all()
    assert cells("castle").aggregate("event", (-4, 2)).trend_sensitivity(kind).breakdown == 0


def test_each_group_has_its_own_intervals():
    data = one_cohort(units=400).assign(sex=lambda data: np.where(data.unit < 200, "f", "m"))
    analysis = did(data, by="sex").trend_sensitivity(M=[0.5, 1])
    for sex in "fm":
        alone = did(data[data.sex == sex]).trend_sensitivity(M=[0.5, 1])
        pd.testing.assert_frame_equal(analysis.intervals.loc[f"d[event=0][sex={sex}]"], alone.intervals)
        assert analysis.breakdown[f"d[event=0][sex={sex}]"] == pytest.approx(alone.breakdown)
    shorter = data.assign(d=data.d * ((data.sex == "f") | (data.year == 8)))
    with pytest.raises(grr.GRRError, match="In sex=m: event=1 is not"):
        did(shorter, by="sex").trend_sensitivity(event=1)


@pytest.mark.filterwarnings("ignore:(Few|There are only . ) ?clusters")
@pytest.mark.parametrize("clusters", [3, 12])
def test_few_clusters_do_not_choose_the_weights(clusters):
    """With three, the covariance is singular."""
    data = one_cohort()
    events = did(data, cluster=data.unit // 2 % clusters, cov_type="CRV3").aggregate("event")
    with pytest.warns(grr.GRRWarning, match="carry the last slope"):
        found = ends(events, "smooth", 0)
    carried = np.array([0, 0, 0, 1, 1, 0, 0])
    half = stats.t.ppf(0.975, clusters - 1) * np.sqrt(carried @ events.cov_params() @ carried)
    np.testing.assert_allclose(found[0], carried @ events.params + np.array([-half, half]))
    assert (np.diff(np.diff(ends(events, "relative", [0, 1, 2])).ravel()) > 0).all()


def test_the_doubts_about_a_state_panel():
    with pytest.warns(grr.GRRWarning) as caught:
        analysis = cells("castle").trend_sensitivity("smooth")
    messages = [str(warning.message) for warning in caught]
    assert "one unit are seen at event time -10." in messages[0]
    assert "choose 8 weights" in messages[1]
    assert "choose 8 weights" in " ".join(str(analysis.summary()).split())


def test_extreme_bounds():
    found = ends(cells(), "smooth", [0, 1e-300, 1e12])
    np.testing.assert_allclose(found[1], found[0])
    np.testing.assert_allclose(found[2], [-1e12, 1e12])


@pytest.mark.parametrize("rows", [True, False])
def test_saved_results_give_the_same(tmp_path, rows):
    for result in (cells(), cells().aggregate("event", (-3, 1))):
        result.save(tmp_path / "result.grr", rows=rows)
        analysis = grr.load(tmp_path / "result.grr").trend_sensitivity(event="average")
        pd.testing.assert_frame_equal(analysis.intervals, result.trend_sensitivity(event="average").intervals)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(analysis)).intervals, analysis.intervals)


def test_the_summary_and_the_plot_show_the_intervals():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    analysis = cells().trend_sensitivity(M=[1, 3])
    row = next(line for line in str(analysis.summary()).splitlines() if line.startswith("M = 3"))
    np.testing.assert_allclose(np.array(row.split()[3:], dtype=float), analysis.intervals.loc[3], atol=1e-3)
    axes = analysis.plot(labels={"y": "Wage"})
    segments = np.array(axes.collections[0].get_segments())
    np.testing.assert_allclose(segments[1:, :, 1], analysis.intervals)
    assert segments[1:, 0, 0].tolist() == [1, 3]
    assert axes.get_ylabel() == "Effect on Wage"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("aggregation", "keywords", "message"),
    [
        (("overall",), {}, "event='average'"),
        (("event", (0, 3)), {}, "no effect before treatment"),
        (("event", (-4, -2)), {}, "no effect from event time 0"),
        (("event",), {"event": -2}, "Choose among 0, 1, 2, 3"),
        (("event",), {"event": [0, 1]}, "one event time"),
        (("event",), {"M": [1, -1]}, "non-negative"),
        (("event",), {"M": []}, "empty"),
        (("event",), {"kind": "linear"}, "'relative', 'smooth'"),
        (("event",), {"alpha": 0.95}, "alpha=0.05"),
    ],
)
def test_wrong_calls(aggregation, keywords, message):
    with pytest.raises(grr.GRRError, match=message):
        cells().aggregate(*aggregation).trend_sensitivity(**keywords)


@pytest.mark.filterwarnings("ignore:The periods are unevenly", "ignore:.*may have started")
def test_designs_without_one_trend(tmp_path):
    with pytest.raises(grr.GRRError, match="more than two periods"):
        did(one_cohort([5, 6])).trend_sensitivity()
    panel = grr.datasets.staggered_panel(200).query("year != 2002")
    for base_period in ("universal", "varying"):
        did(panel, cohort="cohort", base_period=base_period).save(tmp_path / "uneven.grr", rows=False)
        with pytest.raises(grr.GRRError, match="unevenly spaced"):
            grr.load(tmp_path / "uneven.grr").trend_sensitivity()


def test_contrasts_are_not_read_as_event_times():
    """As many contrasts as event times would fit in their places."""
    events = grr.did("y ~ d", grr.datasets.staggered_panel(), unit="unit", time="year").aggregate("event")
    differences = events.contrast([f"2 * {name}" for name in reversed(events.params.index)])
    with pytest.raises(grr.GRRError, match=r"comes from contrast\(\)"):
        differences.trend_sensitivity()
