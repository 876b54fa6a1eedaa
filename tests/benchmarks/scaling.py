"""What ten times the rows, groups, levels, cells or outcomes cost, from the call to the standard errors.

    python -m tests.benchmarks.scaling [--only TEXT ...] [--scale 1] [--rounds 1]

Each line is the ratio of two sizes in one run, on one thread: of CPU time, and of the peak of memory above the frame's.
Cells are counted by their cohorts, of 21 each.
`--only` keeps the lines whose name holds one of the texts. The exit status is 1 if any ratio is above 12.
"""

import argparse
import gc
import os
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import genriesz_df as grr

LIMIT = 12
TERMS = "x1 + x2 + x3"
FORMULA = f"y ~ d | {TERMS}"
DOSE = f"y ~ dose | {TERMS}"
PANEL = {"unit": "unit", "time": "time", "cohort": "cohort"}


@dataclass(frozen=True)
class Case:
    """`data` takes a size, and `call` what it returns. `size` is the smaller of the two."""

    name: str
    size: int
    data: Callable
    call: Callable


def cross_section(rows, groups=1):
    """`village` has 20 rows and cuts across the groups. `school` lies within one."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(rows, 3)), columns=["x1", "x2", "x3"])
    data["z"] = (random.random(rows) < 0.5).astype(int)
    data["d"] = (0.4 * data.x1 + data.z + random.logistic(size=rows) > 0.5).astype(int)
    data["arm"] = data.d * random.integers(1, 4, rows)
    data["dose"] = 0.3 * data.x1 + random.normal(size=rows)
    data["m"] = 0.5 * data.d + random.normal(size=rows)
    data["y"] = data.d + data.dose + data.m + data.x1 + random.normal(size=rows)
    data["group"] = random.integers(groups, size=rows)
    data["village"] = random.integers(rows // 20, size=rows)
    data["school"] = data.group * 30 + random.integers(30, size=rows)
    data["stratum"] = data.village // 10
    data["year"] = random.integers(20, size=rows)
    return data


def in_groups(groups, rows_each=1000):
    return cross_section(groups * rows_each, groups)


def with_outcomes(outcomes, rows=20_000):
    data = cross_section(rows)
    noise = np.random.default_rng(1).normal(size=(rows, outcomes))
    return data.join(pd.DataFrame(data.y.to_numpy()[:, None] + noise).add_prefix("outcome"))


def panel(units, periods=8, cohorts=3, groups=1):
    random = np.random.default_rng(0)
    starts = np.linspace(3, periods, cohorts).round().astype(int)
    data = pd.DataFrame(random.normal(size=(units, 3)), columns=["x1", "x2", "x3"])
    data["cohort"] = np.where(random.random(units) < 0.3, 0, random.choice(starts, units))
    data["eligible"] = random.integers(2, size=units)
    data["group"] = random.integers(groups, size=units)
    data["village"] = random.integers(units // 10, size=units)
    data = data.loc[data.index.repeat(periods)].rename_axis("unit").reset_index()
    data["time"] = np.tile(np.arange(1, periods + 1), units)
    data["d"] = ((data.cohort > 0) & (data.time >= data.cohort)).astype(int)
    data["covered"] = data.d * data.eligible
    data["y"] = data.d + 0.1 * data.time + data.x1 + random.normal(size=len(data))
    return data


def two_periods(units):
    return panel(units, periods=3, cohorts=1).query("time > 1")


def more_cohorts(cohorts):
    return panel(10_000, periods=22, cohorts=cohorts)


def errors(function, formula=FORMULA, then=lambda result: result, **keywords):
    return lambda data: then(function(formula, data, **keywords)).tidy()


def events(formula=FORMULA, **keywords):
    return errors(grr.did, formula, lambda result: result.aggregate("event"), **keywords)


def after(then, function=grr.ate, formula=FORMULA, **keywords):
    return lambda data: then(function(formula, data, **keywords))


@cache
def fitted_in_groups(groups):
    data = in_groups(groups)
    result = grr.ate(f"I(y > 0) ~ d | {TERMS}", data, by="group")
    reported(result)  # so that what a fit computes only once counts in no round
    return result, data


def with_errors(then=lambda result: result.tidy(), cov_type="HC3", cluster=None):
    """What follows a fit, which is not itself counted. New standard errors start with nothing remembered."""
    return lambda fit: then(fit[0].with_covariance(cov_type, cluster, fit[1]))


def saved(result, rows):
    with tempfile.TemporaryDirectory() as folder:
        result.save(os.path.join(folder, "result.grr"), rows=rows)
        return grr.load(os.path.join(folder, "result.grr")).tidy()


def reported(result):
    return str(result.summary()), grr.table(result).as_latex(), result.estimates, result.potential_outcomes


def bootstrap(result):
    return result.bootstrap(reps=199)


def every_outcome(data, function=grr.ate, **keywords):
    return function(f"{' + '.join(data.filter(like='outcome'))} ~ d | {TERMS}", data, **keywords)


def treat_everyone(df, gamma):
    return gamma(df.assign(d=1)) - gamma(df.assign(d=0))


BY_ROWS = {
    "ate": errors(grr.ate),
    "att": errors(grr.att),
    "four arms": errors(grr.ate, f"y ~ C(arm) | {TERMS}", control=0),
    "logit weights": errors(grr.ate, riesz_method="logit"),
    "cross-fitted": errors(grr.ate, cross_fit=True),
    "late": errors(grr.late, instrument="z"),
    "ame": errors(grr.ame, DOSE),
    "policy_effect": errors(grr.policy_effect, DOSE, policy=lambda df: df.dose + 0.1),
    "functional": errors(grr.functional, m=treat_everyone),
    "qte": errors(grr.qte),
    "dose_response": errors(grr.dose_response, DOSE, at=[-1, 0, 1]),
    "mediate": errors(grr.mediate, mediator="m"),
    "decompose": errors(grr.decompose),
    "sorted_effects": errors(grr.sorted_effects),
    "target population": lambda data: grr.ate(FORMULA, data, target=data.iloc[::2]).tidy(),
    "calibrate": errors(grr.calibrate, f"y ~ {TERMS}", target={"x1": 0.1, "x2": 0, "x3": 0}),
    "density_ratio": lambda data: grr.density_ratio(TERMS, data[data.d == 1], data[data.d == 0]).weights,
    "did with pre=": errors(grr.did, pre="m"),
    "CRV2": errors(grr.ate, cluster="village", cov_type="CRV2"),
    "CRV3": errors(grr.ate, cluster="village"),
    "two-way clusters": errors(grr.ate, cluster=["village", "year"]),
    "survey strata": errors(grr.ate, cluster="village", survey_strata="stratum"),
    "heterogeneity": lambda data: grr.ate(FORMULA, data).heterogeneity("x1", data).tidy(),
    "bootstrap": after(bootstrap),
}
BY_UNITS = {
    "staggered did": events(**PANEL),
    "did, not yet treated, clustered": events(**PANEL, comparison="not_yet", cluster="village"),
    "did on cross-sections": events(time="time", cohort="cohort"),
    "triple differences": events(f"y ~ covered | {TERMS}", **PANEL, eligible="eligible"),
    "did of switchers": events(unit="unit", time="time", switchers=True),
}
BY_GROUPS = {
    "ate, clustered across them": after(lambda result: str(result.summary()), by="group", cluster="village"),
    "ate, two-way clusters": errors(grr.ate, by="group", cluster=["village", "year"]),
    "ate, survey strata": errors(grr.ate, by="group", survey_strata="stratum"),
    "late": errors(grr.late, by="group", instrument="z"),
    "ame": errors(grr.ame, DOSE, by="group"),
}
AFTER_GROUPS = {
    "summary and table": with_errors(reported),
    "ratio": with_errors(lambda result: result.ratio().tidy()),
    "equality test": with_errors(lambda result: result.equality_test()),
    "CRV2 within them": with_errors(cov_type="CRV2", cluster="school"),
    "CRV2 across them": with_errors(cov_type="CRV2", cluster="village"),
    "bootstrap": with_errors(bootstrap),
    "clustered bootstrap": with_errors(bootstrap, "CRV1", "village"),
    "save and load": with_errors(partial(saved, rows=True)),
    "save and load without rows": with_errors(partial(saved, rows=False)),
}
BY_LEVELS = {
    "fixed effects": errors(grr.ate, f"{FORMULA} | group"),
    "fixed effects, clustered": errors(grr.ate, f"{FORMULA} | group", cluster="group"),
    "fixed effects, clustered across": errors(grr.ate, f"{FORMULA} | group", cluster="village"),
    "two fixed effects": errors(grr.ate, f"{FORMULA} | group + year"),
    "ame with fixed effects": errors(grr.ame, f"{DOSE} | group"),
}
BY_CELLS = {
    "each cell": errors(grr.did, **PANEL),
    "event study": events(**PANEL),
    "clustered event study": events(**PANEL, cluster="village"),
    "bootstrap of events": after(lambda result: bootstrap(result.aggregate("event")), grr.did, **PANEL),
}
BY_OUTCOMES = {
    "ate": lambda data: every_outcome(data).tidy(),
    "late, clustered": lambda data: every_outcome(data, grr.late, instrument="z", cluster="village").tidy(),
    "bootstrap": lambda data: bootstrap(every_outcome(data)),
}


def grid(points, low, high):
    return cross_section(20_000), np.linspace(low, high, points)


CASES = [
    *(Case(f"rows: {name}", 100_000, cross_section, call) for name, call in BY_ROWS.items()),
    Case("rows: did in two periods", 25_000, two_periods, errors(grr.did, unit="unit", time="time")),
    *(Case(f"rows: {name}", 20_000, panel, call) for name, call in BY_UNITS.items()),
    *(Case(f"groups: {name}", 20, in_groups, call) for name, call in BY_GROUPS.items()),
    *(Case(f"groups, after the fit: {name}", 40, fitted_in_groups, call) for name, call in AFTER_GROUPS.items()),
    Case("groups: staggered did", 10, lambda size: panel(2000 * size, 4, 1, size), events(**PANEL, by="group")),
    *(Case(f"levels: {name}", 4000, partial(in_groups, rows_each=20), call) for name, call in BY_LEVELS.items()),
    Case("levels: a category", 100, partial(in_groups, rows_each=100), errors(grr.ate, f"{FORMULA} + C(group)")),
    Case("levels: arms", 2, partial(cross_section, 40_000), errors(grr.ate, f"y ~ C(group) | {TERMS}", control=0)),
    Case("levels: quantiles", 9, partial(grid, low=0.1, high=0.9), lambda on: grr.qte(FORMULA, on[0], q=on[1]).tidy()),
    Case(
        "levels: doses", 20, partial(grid, low=-1, high=1), lambda on: grr.dose_response(DOSE, on[0], at=on[1]).tidy()
    ),
    *(Case(f"cells: {name}", 2, more_cohorts, call) for name, call in BY_CELLS.items()),
    *(Case(f"outcomes: {name}", 20, with_outcomes, call) for name, call in BY_OUTCOMES.items()),
]


def seconds(call, rounds):
    """The least CPU time of some rounds."""
    best = np.inf
    for _ in range(rounds):
        gc.collect()
        start = time.process_time()
        call()
        best = min(best, time.process_time() - start)
    return best


def peak_megabytes(call):
    gc.collect()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(case, scale, rounds):
    """The time and the memory at each size."""
    small, large = (partial(case.call, case.data(round(case.size * scale) * factor)) for factor in (1, 10))
    small()  # loads the modules
    return [seconds(small, rounds), seconds(large, rounds)], [peak_megabytes(small), peak_megabytes(large)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--scale", type=float, default=1, help="a factor on both sizes")
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", grr.GRRWarning)
    misses = 0
    print("| Ten times the | From | Time | Memory | Seconds | MB |\n|---|---|---|---|---|---|")
    for case in CASES:
        if not any(text in case.name for text in arguments.only):
            continue
        with threadpool_limits(1):
            times, peaks = measure(case, arguments.scale, arguments.rounds)
        ratios = [large / small for small, large in (times, peaks)]
        misses += max(ratios) > LIMIT
        shown = " | ".join(f"**{ratio:.1f}**" if ratio > LIMIT else f"{ratio:.1f}" for ratio in ratios)
        sizes = f"{times[0]:.2f}, {times[1]:.2f} | {peaks[0]:.0f}, {peaks[1]:.0f}"
        print(f"| {case.name} | {round(case.size * arguments.scale):,} | {shown} | {sizes} |", flush=True)
    raise SystemExit(1 if misses else 0)


if __name__ == "__main__":
    main()
