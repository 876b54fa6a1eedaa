"""Write the files that every later release must open: `python -m tests.results.write_saved`.

They go to saved/v<version>/ with their data, their numbers and each tag's fields. A released version's files are
never written again; `--overwrite` is for a version that no release has written yet.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import genriesz_df as grr
from genriesz_df.results.storage import graph, registry

SAVED = Path(__file__).parent / "saved"


def simulated():
    people = grr.datasets.binary_treatment(120, 2, clusters=20, seed=1)
    people = people.assign(y2=people.y**2, w=1 + people.village % 3, kind=np.where(people.x2 > 0, "high", "low"))
    panel = grr.datasets.staggered_panel(80, 1, seed=1).query("year <= 2004")
    frames = {"people": people, "panel": panel, "offers": grr.datasets.noncompliance(150, 2, seed=1)}
    frames["doses"] = grr.datasets.continuous_treatment(60, 2, seed=1)
    return {name: frame.round(3) for name, frame in frames.items()}


def read_data(folder):
    frames = {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}
    frames["people"].index = [f"person {number}" for number in range(len(frames["people"]))]
    frames["panel"].index = pd.MultiIndex.from_frame(frames["panel"][["unit", "year"]], names=["i", "t"])
    return frames


def fits(data):
    people, formula = data["people"], "y ~ d | x1 + x2"
    return {
        "clustered_ate": grr.ate(formula, people, cluster="village", weights="w", generator=grr.UKL(floor=0.5)),
        "cross_fitted_att": grr.att(formula, people, basis=grr.Polynomial(2), cross_fit=True, folds=2, riesz_lam=0.1),
        "staggered_did": grr.did("y ~ d | x1", data["panel"], unit="unit", time="year").aggregate("event"),
        "late": grr.late(formula, data["offers"], instrument="z", riesz_method="logit"),
        "outcomes": grr.ate("y + y2 ~ d | x1 + C(kind)", people, interact="x1"),
        "ame": grr.ame(formula, data["doses"]),
        "weights": grr.balance("d ~ x1", people, estimand="att", by="kind"),
    }


def numbers(result):
    """What a paper would quote, and some of what is computed afresh from the rows."""
    if isinstance(result, grr.ResultSet):
        return {f"{name}: {key}": value for name, one in result.items() for key, value in numbers(one).items()}
    balance = result.balance().filter(regex="^(mean_target|smd_|imbalance)")
    found = {"nobs": result.nobs, "balance": balance, "riesz": (result.riesz**2).sum(), "ess": result.diagnostics.ess}
    if isinstance(result, grr.Results):
        found["estimates"] = result.estimates[["estimate", "std_error", "conf_low"]]
        found["hc0"] = result.with_covariance("HC0").bse
        found["influence"] = (result.influence**2).sum()
    return {name: np.asarray(value, dtype=float).ravel().tolist() for name, value in found.items()}


def benchmark(result, data):
    return result.sensitivity(benchmark="x1", data=data["people"]).benchmarks[["cf_y", "cf_d"]].iloc[0].tolist()


def tag_fields():
    classes = {tag: registry.field_names(kind) for tag, kind in registry.CLASSES.items()}
    code = {tag: build.__code__ for tag, build in graph.BUILDERS.items()}
    plain = {tag: own.co_varnames[: own.co_argcount] for tag, own in code.items()}
    return {tag: sorted(names) for tag, names in sorted((classes | plain).items())}


def _write_json(path, entries):
    lines = ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text(f"{{\n{lines}\n}}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--overwrite", action="store_true")
    folder = SAVED / f"v{registry.VERSION}"
    if not parser.parse_args().overwrite and folder.exists():
        parser.error(f"{folder} exists. Raise VERSION in results/storage/registry.py, and add a migration.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in simulated().items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    warnings.simplefilter("ignore", grr.GRRWarning)
    data = read_data(folder)
    results = fits(data)
    for name, result in results.items():
        result.save(folder / f"{name}.grr")
    expected = {name: numbers(result) for name, result in results.items()}
    _write_json(folder / "numbers.json", expected | {"benchmark": benchmark(results["clustered_ate"], data)})
    _write_json(folder / "fields.json", tag_fields())


if __name__ == "__main__":
    main()
