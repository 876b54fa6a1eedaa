"""Error, coverage and time on a folder of ACIC 2016 settings, or of IHDP replications.

    python tests/benchmarks/accuracy.py FOLDER [--skip 12] [--files 20] [--methods auto linear]

ACIC: covariates.csv; setting_NN.csv with d and y; and truth.csv with each setting's true ATT in the sample, the sd of
its outcome, and any competitors' estimates, each with _low and _high. Errors and widths are in units of that sd.

IHDP: a file has no header, and its columns are the treatment, the outcome, the counterfactual outcome, mu0, mu1 and the
covariates. The truth is the ATE, mean(mu1 - mu0).

DoubleML, LightGBM and genriesz come with the extra genriesz_df[benchmark].
"""

import argparse
import re
import sys
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import genriesz_df as grr


@dataclass
class Problem:
    """What an estimator may see, and what it is judged by. `published` holds others' estimates and intervals."""

    name: str
    data: pd.DataFrame
    truth: float
    is_acic: bool = False
    unit: float = 1.0
    published: dict = field(default_factory=dict)


def _ours(problem, **keywords):
    if problem.is_acic:
        result = grr.att("y ~ d | .", problem.data, inference="sample", progress=False, **keywords)
    else:
        result = grr.ate("y ~ d | .", problem.data, progress=False, **keywords)
    return result.params.iloc[0], *result.conf_int().iloc[0]


def auto(problem):
    return _ours(problem, basis="auto")


def linear(problem):
    return _ours(problem)


def doubleml(problem):
    """The interactive regression model: with default LightGBM on ACIC, and scikit-learn's default forests on IHDP."""
    from doubleml import DoubleMLData, DoubleMLIRM

    if problem.is_acic:
        from lightgbm import LGBMClassifier, LGBMRegressor

        learners = LGBMRegressor(verbose=-1, n_jobs=1), LGBMClassifier(verbose=-1, n_jobs=1)
    else:
        from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

        learners = RandomForestRegressor(random_state=0), RandomForestClassifier(random_state=0)
    np.random.seed(0)  # DoubleML draws its folds from the global state
    data = DoubleMLData(pd.get_dummies(problem.data, drop_first=True, dtype=float), "y", "d")
    model = DoubleMLIRM(data, *learners, score="ATTE" if problem.is_acic else "ATE").fit()
    return model.coef[0], *model.confint().iloc[0]


def genriesz(problem):
    """ARW with the squared generator, on the covariates and their products with the treatment. For IHDP."""
    import genriesz as peer

    arw = peer.grr_ate(
        X=problem.data.drop(columns="y").to_numpy(),
        Y=problem.data["y"].to_numpy(),
        basis=peer.TreatmentInteractionBasis(base_basis=peer.PolynomialBasis(1)),
        generator=peer.SquaredGenerator(),
    ).estimates["arw"]
    return arw.estimate, arw.ci_low, arw.ci_high


METHODS = {method.__name__: method for method in (auto, linear, doubleml, genriesz)}


def in_numeric_order(paths):
    return sorted(paths, key=lambda path: ([*map(int, re.findall(r"\d+", path.stem))], path.name))


def read_ihdp(path):
    table = np.loadtxt(path.read_text().replace(",", " ").splitlines())
    covariates = {f"x{number}": column for number, column in enumerate(table[:, 5:].T, start=1)}
    data = pd.DataFrame({"y": table[:, 1], "d": table[:, 0], **covariates})
    return Problem(path.name, data, np.mean(table[:, 4] - table[:, 3]))


def read_acic(path):
    known = pd.read_csv(path.with_name("truth.csv"), index_col="setting").loc[int(path.stem.split("_")[1])]
    entries = [name.removesuffix("_low") for name in known.index if name.endswith("_low")]
    return Problem(
        name=path.name,
        data=pd.concat([pd.read_csv(path), pd.read_csv(path.with_name("covariates.csv"))], axis=1),
        truth=known["truth"],
        is_acic=True,
        unit=known["sd"],
        published={name: known[[name, f"{name}_low", f"{name}_high"]].tolist() for name in entries},
    )


def judged(name, problem, answer, seconds=np.nan):
    estimate, low, high = answer
    return {
        "method": name,
        "file": problem.name,
        "error": (estimate - problem.truth) / problem.unit,
        "covered": np.nan if np.isnan(estimate) else float(low <= problem.truth <= high),
        "width": (high - low) / problem.unit,
        "seconds": seconds,
    }


def measure(name, problem):
    started = time.process_time()
    try:
        return judged(name, problem, METHODS[name](problem), time.process_time() - started)
    except grr.GRRError as error:
        print(f"{name} refused {problem.name}: {str(error).splitlines()[0]}", file=sys.stderr)
        return judged(name, problem, [np.nan] * 3)


def summarise(runs):
    """A row for each method. Files that a method refused are counted, and left out of its other columns."""
    groups = runs.assign(error=runs["error"].abs(), square=runs["error"] ** 2).groupby("method", sort=False)
    return pd.DataFrame(
        {
            "files": groups["error"].count(),
            "refused": groups.size() - groups["error"].count(),
            "RMSE": np.sqrt(groups["square"].mean()),
            "mean absolute error": groups["error"].mean(),
            "its standard error": groups["error"].sem(),
            "coverage": groups["covered"].mean(),
            "interval width": groups["width"].mean(),
            "CPU seconds a file": groups["seconds"].mean(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--skip", type=int, default=0, help="leave out this many files at the start")
    parser.add_argument("--files", type=int, help="use at most this many files")
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="by default, all that suit the folder")
    parser.add_argument("--output", type=Path, help="write each file's results to this CSV as they come")
    arguments = parser.parse_args()
    is_acic = (arguments.folder / "truth.csv").exists()
    read = read_acic if is_acic else read_ihdp
    methods = arguments.methods or [name for name in METHODS if not (is_acic and name == "genriesz")]
    paths = in_numeric_order(arguments.folder.glob("setting_*.csv" if is_acic else "*.csv"))
    paths = paths[arguments.skip :][: arguments.files]
    if not paths:
        parser.error(f"{arguments.folder} has no .csv files to use")
    runs = []
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        for name in methods:
            measure(name, read(paths[0]))  # so that imports are not timed
        for problem in map(read, paths):
            runs += [measure(name, problem) for name in methods]
            runs += [judged(name, problem, answer) for name, answer in problem.published.items()]
            if arguments.output:
                pd.DataFrame(runs).to_csv(arguments.output, index=False)
    print(summarise(pd.DataFrame(runs)).to_markdown(floatfmt=("", ".0f", ".0f", *[".4f"] * 3, *[".3f"] * 3)))


if __name__ == "__main__":
    main()
