"""Bias, spread, mean standard error and coverage of the default 95% interval.

    python -m tests.benchmarks.coverage                 run every cell that the log lacks, and print the table
    python -m tests.benchmarks.coverage late cluster    only the cells whose names contain one of these words
    python -m tests.benchmarks.coverage --table         print the log as it stands

Each finished cell is appended to the log, so a run can be stopped and resumed. Replication r of a population is the
same sample for every method. Peers need the `benchmark` extra.
"""

import argparse
import importlib
import json
import time
import warnings
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import genriesz_df as grr
from tests.benchmarks.cell import Cell, Verdict, Watched, scored, verdict
from tests.benchmarks.populations import Population

FIGURES = Path(__file__).parents[2] / "docs" / "coverage"
COLUMNS = ["cell", "target", "replications", "refused", "coverage", "bias", "spread", "mean_se"]
# What the first sample gave. A test draws it again, and so finds figures that the code has since outdated.
FIRST_SAMPLE = ["first_error", "first_se", "first_covered"]
WARNING_COLUMNS = ["warned", "coverage_unwarned"]


def formula(population):
    return "y ~ d | " + " + ".join(population.names)


def roles(population):
    cluster = ["g", "h"] if population.second_way else "g" if population.clusters else None
    return {"cluster": cluster, "weights": "w" if population.weighted else None}


def binary(estimand, population, random, **keywords):
    result = getattr(grr, estimand)(formula(population), population.frame(random), **roles(population), **keywords)
    return {"": scored(result, population.truth(estimand))}


def three_arms(population, random):
    result = grr.ate(formula(population), population.three_arms(random), control=0, **roles(population))
    joint = result.wald_test((np.eye(2), [1, 2])).pvalue > 0.05
    return {"arm 1": scored(result, 1), "arm 2": scored(result, 2, 1), "joint test": verdict(joint)}


def groups(population, random):
    result = grr.ate(formula(population), population.groups(random), by="group", **roles(population))
    difference = result.t_test((np.array([[-1, 1]]), [1])).pvalue > 0.05
    return {"group 0": scored(result, 1), "group 1": scored(result, 2, 1), "difference": verdict(difference)}


def late(population, random):
    result = grr.late(formula(population), population.encouraged(random), instrument="z", **roles(population))
    return {"": scored(result, population.late), "Anderson–Rubin": verdict(population.late in result.anderson_rubin())}


def did(shape, population, random):
    keywords = {"wide": {"pre": "before"}, "long": {"unit": "unit", "time": "time"}, "cross_sections": {"time": "time"}}
    result = grr.did(formula(population), getattr(population, shape)(random), **keywords[shape], **roles(population))
    return {"": scored(result, population.truth("att"))}


def staggered(population, random, **keywords):
    data = population.staggered(random)
    result = grr.did(formula(population), data, unit="unit", time="time", **roles(population), **keywords)
    events = result.aggregate("event")
    truths = np.array([0, 0, population.staggered_truth(0), population.staggered_truth(1)])
    band = events.bootstrap(reps=499, seed=int(random.integers(2**31)))
    return {
        "overall": scored(result.aggregate("overall"), population.staggered_truth()),
        "event 0": scored(events, truths[2], 2),
        "event 1": scored(events, truths[3], 3),
        "joint band": verdict(((band.band_low <= truths) & (truths <= band.band_high)).all()),
        "pre-trend test": verdict(events.pretrend_test().pvalue > 0.05),
    }


def ame(population, random):
    return {"": scored(grr.ame(formula(population), population.doses(random), **roles(population)), population.ame)}


def policy(population, random):
    data = population.doses(random)
    result = grr.policy_effect(formula(population), data, policy=lambda df: df.d + 0.5, **roles(population))
    return {"": scored(result, 0.5)}


def functional(population, random):
    """E[x0 · effect], which is 0.8 / √covariates."""

    def m(df, gamma):
        return df.x0 * (gamma(df.assign(d=1)) - gamma(df.assign(d=0)))

    result = grr.functional(formula(population), population.frame(random), m=m, **roles(population))
    return {"": scored(result, 0.8 / np.sqrt(population.covariates))}


def _peer(estimate, error, truth):
    return {"": (estimate - truth, error, abs(estimate - truth) <= 1.959964 * error)}


def with_genriesz(population, random):
    import genriesz

    df = population.frame(random)
    fitted = genriesz.grr_ate(
        X=df[["d", *population.names]].to_numpy(float),
        Y=df.y.to_numpy(),
        basis=genriesz.TreatmentInteractionBasis(base_basis=genriesz.PolynomialBasis(degree=1)),
        generator=genriesz.SquaredGenerator(),
    ).estimates["arw"]
    return _peer(fitted.estimate, fitted.se, population.truth("ate"))


def with_doubleml(population, random):
    import doubleml
    from sklearn.linear_model import LinearRegression, LogisticRegression

    data = doubleml.DoubleMLData(population.frame(random), "y", "d", population.names)
    np.random.seed(random.integers(2**31))  # DoubleML draws its folds from the global state
    fitted = doubleml.DoubleMLIRM(data, LinearRegression(), LogisticRegression(C=1e6)).fit()
    return _peer(fitted.coef[0], fitted.se[0], population.truth("ate"))


def _described(changes):
    words = {
        "n": "n {:,}",
        "covariates": "{} covariates",
        "selection": "selection {}",
        "wrong": "{} wrong",
        "weighted": "sampling weights",
        "clusters": "{} clusters",
        "second_way": "crossed with {}",
        "by_cluster": "treated by cluster",
        "intercept": "logit intercept {}",
        "treated_noise": "treated noise {}",
        "compliance": "compliance {}",
    }
    return [words[name].format(value) for name, value in changes.items()]


def _cells(section, label, run, *variants):
    return [Cell(section, ", ".join([label, *_described(own)]), Population(**own), run) for own in variants]


def all_cells():
    ate, att, atc = (partial(binary, estimand) for estimand in ("ate", "att", "atc"))
    small, outcome, weights = {"n": 200}, {"wrong": "outcome"}, {"wrong": "weights"}
    sampled, few, many = {"weighted": True}, {"clusters": 30, "by_cluster": True}, {"clusters": 200, "by_cluster": True}
    crowded, poor = {"n": 200, "covariates": 20}, {"selection": 1.5}
    sizes = [small, {}, {"n": 5000}, crowded, {"covariates": 80}]
    strains = [outcome, weights, small | outcome, poor, poor | outcome, sampled, sampled | outcome]
    clustered = [{"clusters": count} | how for count in (15, 50, 200) for how in ({}, {"by_cluster": True})]
    two_way = [{"clusters": count, "second_way": other} for count, other in ((15, 15), (50, 30))]
    logit, matching = ({"riesz_method": method} for method in ("logit", "nn_matching"))
    return [
        *_cells("Clusters", "ate", ate, *clustered, few | sampled, {"clusters": 50} | outcome, *two_way),
        *_cells("Clusters", "att", att, {"clusters": 15}, few),
        *_cells("Binary treatment", "ate", ate, *sizes, *strains, {"wrong": "weights and outcome"}),
        *_cells("Binary treatment", "att", att, *sizes, *strains, {"intercept": -3}),
        *_cells("Binary treatment", "atc", atc, small, outcome, weights),
        *_cells("Other methods", "ate, logit", partial(ate, **logit), small, outcome, weights),
        *_cells("Other methods", "att, logit", partial(att, **logit), outcome),
        *_cells("Other methods", "ate, matching", partial(ate, **matching), small, {"treated_noise": 4}),
        *_cells("Other methods", "att, matching", partial(att, **matching), {"treated_noise": 0.25}, outcome),
        *_cells("Other methods", "ate, cross-fitted", partial(ate, cross_fit=True), small, outcome, weights, few, many),
        *_cells("Other methods", "ate, cross-fitted", partial(ate, cross_fit=True), {"clusters": 15}),
        *_cells("Other methods", "att, cross-fitted", partial(att, cross_fit=True), few),
        *(
            cell
            for name in ("sq", "bkl", "bp", "pu")
            for cell in _cells("Other methods", f"ate, {name}", partial(ate, generator=name), small, weights, few)
        ),
        *_cells("Other methods", "ate, max_smd 0.05", partial(ate, max_smd=0.05), small, weights),
        *_cells("Other methods", "att, TMLE", partial(att, estimator="tmle"), small, outcome),
        *_cells("Other methods", "ate, HC2", partial(ate, cov_type="HC2"), crowded, {"covariates": 80}),
        *_cells("Designs", "three arms", three_arms, {}, {"clusters": 30}),
        *_cells("Designs", "by", groups, {}, {"clusters": 30}),
        *_cells("Designs", "late", late, small, outcome, {"compliance": 0.05}, {"clusters": 30} | sampled),
        *_cells("Designs", "did wide", partial(did, "wide"), small | outcome),
        *_cells("Designs", "did long", partial(did, "long"), weights, few),
        *_cells("Designs", "did cross-sections", partial(did, "cross_sections"), small, outcome, few),
        *_cells("Designs", "staggered", staggered, small | outcome),
        *_cells("Designs", "staggered, not yet", partial(staggered, comparison="not_yet"), {"clusters": 30} | sampled),
        *_cells("Continuous treatment and functionals", "ame", ame, small, outcome, weights, {"clusters": 30}),
        *_cells("Continuous treatment and functionals", "policy_effect", policy, small, sampled),
        *_cells("Continuous treatment and functionals", "functional", functional, small, {}),
        *_cells("Peers", "genriesz ate", with_genriesz, small, crowded),
        *_cells("Peers", "DoubleML ate", with_doubleml, small, crowded),
    ]


def topics():
    """The cells of each file of figures: those of each module in tests/benchmarks/topics/, and those above."""
    names = sorted(path.stem for path in (Path(__file__).parent / "topics").glob("*.py"))
    by_module = {name: importlib.import_module(f"tests.benchmarks.topics.{name}").cells() for name in names}
    return by_module | {
        "textbook": [cell for cell in all_cells() if cell.section != "Peers"],
        "peers": [cell for cell in all_cells() if cell.section == "Peers"],
    }


def write_figures(done):
    """A file beside the manual's page for each topic whose cells have all been run."""
    for topic, cells in topics().items():
        if all(cell.name in done for cell in cells):
            records = pd.DataFrame([record for cell in cells for record in done[cell.name]])
            FIGURES.mkdir(exist_ok=True)
            columns = COLUMNS + [name for name in WARNING_COLUMNS if name in records] + FIRST_SAMPLE
            records[columns].round(4).to_csv(FIGURES / f"{topic}.csv", index=False)


def measure(cell, replications):
    """A record for each of the cell's targets. Refused fits are counted, and left out of the other figures."""
    seed, draws, started = zlib.crc32(repr(cell.population).encode()), [], time.process_time()
    for replication in range(replications):
        try:
            draws.append(cell.run(cell.population, np.random.default_rng((seed, replication))))
        except (grr.OverlapError, grr.DataError, grr.ConvergenceError):
            continue
    shared = {"cell": cell.name, "replications": replications, "refused": replications - len(draws)}
    shared["seconds"] = round(time.process_time() - started, 1)
    if not draws:
        return [shared | {"target": ""}]
    records = []
    for target in draws[0]:
        error, standard_error, covered = np.array([draw[target][:3] for draw in draws], dtype=float).T
        figures = {"bias": error.mean(), "spread": error.std(ddof=1), "mean_se": standard_error.mean()}
        figures |= dict(zip(FIRST_SAMPLE, (error[0], standard_error[0], covered[0])))
        figures["is_test"] = isinstance(draws[0][target], Verdict)
        if isinstance(draws[0][target], Watched):
            warned = np.array([draw[target].warned for draw in draws])
            figures["warned"] = warned.mean()
            figures["coverage_unwarned"] = np.nan if warned.all() else covered[~warned].mean()
        records.append(shared | {"target": target, "coverage": covered.mean()} | figures)
    return records


def read_log(path):
    """The latest records of each cell."""
    runs = map(json.loads, path.read_text().splitlines()) if path.exists() else ()
    return {records[0]["cell"]: records for records in runs}


def table(records):
    """The records as Markdown."""

    def row(record):
        coverage = record.get("coverage", np.nan)
        figures = [record.get(name, np.nan) for name in ("bias", "spread", "mean_se")]
        return [
            ": ".join(filter(None, (record["cell"], record["target"]))),
            *("" if np.isnan(value) else f"{value:.3f}" for value in figures),
            f"{coverage:.1%}",
            str(record["refused"]),
        ]

    lines = [["Cell", "Bias", "Spread", "Mean SE", "Coverage", "Refused"], ["---", *["--:"] * 5], *map(row, records)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--replications", type=int, help="in place of each cell's own number")
    parser.add_argument("--topic", help="only the cells of this file of docs/coverage/")
    parser.add_argument("--log", type=Path, default=Path("coverage.jsonl"))
    parser.add_argument("--again", action="store_true", help="also run the cells that the log has")
    parser.add_argument("--table", action="store_true", help="run nothing")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    cells = [cell for topic, own in topics().items() if arguments.topic in (None, topic) for cell in own]
    cells = [cell for cell in cells if any(word in cell.name for word in arguments.words or [""])]
    done = read_log(arguments.log)
    for cell in [] if arguments.table else cells:
        replications = arguments.replications or cell.replications
        if arguments.again or cell.name not in done or done[cell.name][0]["replications"] != replications:
            done[cell.name] = measure(cell, replications)
            with arguments.log.open("a") as log:
                print(json.dumps(done[cell.name]), file=log)
    write_figures(done)
    logged = pd.DataFrame([(cell.section, cell.name) for cell in cells if cell.name in done], columns=["part", "name"])
    for section, names in logged.groupby("part", sort=False)["name"]:
        print(f"### {section}\n\n{table([record for name in names for record in done[name]])}\n")
    print(f"{len(logged)} cells, {sum(done[name][0]['seconds'] for name in logged['name']) / 60:.1f} CPU minutes")


if __name__ == "__main__":
    main()
