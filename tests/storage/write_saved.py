"""Write the files that every later release must open: `python -m tests.storage.write_saved`.

They go to saved/v<version>/, with the output of every member in outputs.json.gz. A released version's files are never
written again; `--overwrite` is for a version that no release has written yet.
"""

import argparse
import gzip
import json
import tempfile
import warnings
import zipfile
from pathlib import Path

import matplotlib

import genriesz_df as grr
from tests.storage.cases import CASES, outputs, read_data, simulated
from tests.storage.saved_files import NO_ROWS, SAVED

ALSO_WITHOUT_ROWS = ("two_way", "matching", "repeats", "outcomes", "late_by", "staggered", "ame", "weights")


def current_version():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "probe.grr")
        grr.ate("y ~ d", grr.datasets.binary_treatment(100)).save(path)
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read("genriesz_df.json"))["version"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--overwrite", action="store_true")
    folder = SAVED / f"v{current_version()}"
    if not parser.parse_args().overwrite and folder.exists():
        parser.error(f"{folder} exists. A change of the format needs a new version.")
    folder.mkdir(parents=True, exist_ok=True)
    if not list(SAVED.glob("*.csv")):
        for name, frame in simulated().items():
            frame.to_csv(SAVED / f"{name}.csv", index=False)
    matplotlib.use("agg")
    warnings.simplefilter("ignore", grr.GRRWarning)
    frames = read_data(SAVED)
    expected = {}
    for case, (frame, fit) in CASES.items():
        result = fit(frames[frame])
        for name in [case, case + NO_ROWS] if case in ALSO_WITHOUT_ROWS else [case]:
            result.save(folder / f"{name}.grr", rows=name == case)
            expected[name] = outputs(grr.load(folder / f"{name}.grr"), frames[frame])
    (folder / "outputs.json.gz").write_bytes(gzip.compress(json.dumps(expected).encode(), mtime=0))


if __name__ == "__main__":
    main()
