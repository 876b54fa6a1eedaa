"""Error, coverage and time of the ATE on a folder of IHDP replications.

    python tests/benchmarks/accuracy.py FOLDER [--skip 12] [--files 20] [--methods auto linear]

A file has no header, and its columns are the treatment, the outcome, the counterfactual outcome, mu0, mu1 and the
covariates. The truth is mean(mu1 - mu0). DoubleML and genriesz come with the extra genriesz_df[benchmark].
"""

import argparse
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import genriesz_df as grr


def _ours(data, **keywords):
    result = grr.ate("y ~ d | " + " + ".join(data.columns[2:]), data, progress=False, **keywords)
    return result.params.iloc[0], *result.conf_int().iloc[0]


def auto(data):
    return _ours(data, basis="auto")


def linear(data):
    return _ours(data)


def doubleml(data):
    """The interactive regression model with scikit-learn's default forests."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    np.random.seed(0)  # DoubleML draws its folds from the global state
    forests = RandomForestRegressor(random_state=0), RandomForestClassifier(random_state=0)
    model = DoubleMLIRM(DoubleMLData(data, "y", "d"), *forests).fit()
    return model.coef[0], *model.confint().iloc[0]


def genriesz(data):
    """ARW with the squared generator, on the covariates and their products with the treatment."""
    import genriesz as peer

    arw = peer.grr_ate(
        X=data.drop(columns="y").to_numpy(),
        Y=data["y"].to_numpy(),
        basis=peer.TreatmentInteractionBasis(base_basis=peer.PolynomialBasis(1)),
        generator=peer.SquaredGenerator(),
    ).estimates["arw"]
    return arw.estimate, arw.ci_low, arw.ci_high


METHODS = {method.__name__: method for method in (auto, linear, doubleml, genriesz)}


def replications(folder):
    """The folder's files, in the order of the numbers in their names."""
    return sorted(Path(folder).glob("*.csv"), key=lambda path: ([*map(int, re.findall(r"\d+", path.stem))], path.name))


def read(path):
    """What an estimator may see, and the true effect."""
    table = np.loadtxt(path.read_text().replace(",", " ").splitlines())
    covariates = {f"x{number}": column for number, column in enumerate(table[:, 5:].T, start=1)}
    return pd.DataFrame({"y": table[:, 1], "d": table[:, 0], **covariates}), np.mean(table[:, 4] - table[:, 3])


def measure(name, path):
    data, truth = read(path)
    started = time.process_time()
    try:
        estimate, low, high = METHODS[name](data)
    except grr.GRRError as error:
        print(f"{name} refused {path.name}: {str(error).splitlines()[0]}", file=sys.stderr)
        return {"method": name, "file": path.name} | dict.fromkeys(("error", "covered", "width", "seconds"), np.nan)
    found = {"error": estimate - truth, "covered": float(low <= truth <= high), "width": high - low}
    return {"method": name, "file": path.name, **found, "seconds": time.process_time() - started}


def summarise(runs):
    """A row for each method. Files that a method refused are counted, and left out of its other columns."""
    groups = runs.assign(error=runs["error"].abs()).groupby("method", sort=False)
    return pd.DataFrame(
        {
            "files": groups["error"].count(),
            "refused": groups.size() - groups["error"].count(),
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
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--output", type=Path, help="write each file's results to this CSV as they come")
    arguments = parser.parse_args()
    paths = replications(arguments.folder)[arguments.skip :][: arguments.files]
    if not paths:
        parser.error(f"{arguments.folder} has no .csv files to use")
    runs = []
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        for name in arguments.methods:
            measure(name, paths[0])  # so that imports are not timed
        for path in paths:
            runs += [measure(name, path) for name in arguments.methods]
            if arguments.output:
                pd.DataFrame(runs).to_csv(arguments.output, index=False)
    print(summarise(pd.DataFrame(runs)).to_markdown(floatfmt=("", ".0f", ".0f", *[".3f"] * 5)))


if __name__ == "__main__":
    main()
