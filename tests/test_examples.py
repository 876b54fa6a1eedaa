"""Each example runs, and its key numbers agree with R's or with a separate computation."""

import json
import os
import runpy
import sys
from pathlib import Path

import matplotlib
import nbformat
import numpy as np
import pytest
import statsmodels.formula.api as smf
from nbclient import NotebookClient

from tests.data import load

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def estimate(result):
    return result.params.iloc[0]


def close(value):
    return pytest.approx(value, rel=1e-6)


def test_quickstart_prints_the_estimate_of_drdid_that_the_readme_promises(capsys):
    assert estimate(run("quickstart.py")["result"]) == close(1275.4864)
    assert "1,275.5" in capsys.readouterr().out
    assert "1,275.5" in (EXAMPLES.parent / "README.md").read_text(encoding="utf-8")


def test_retirement_savings_matches_survey_calibrate_and_the_learners_agree():
    found = run("retirement_savings.py")
    assert estimate(found["exact"]) == close(8.5325375)
    assert estimate(found["participation"]) == close(12.505419)
    assert estimate(found["learnt"]) == pytest.approx(8.5325375, abs=found["exact"].bse.iloc[0])


def test_field_experiment_is_near_a_clustered_regression():
    found = run("field_experiment.py")
    df = found["df"]
    assert estimate(found["unadjusted"]) == close(df.groupby("default")["takeup_survey"].mean().diff().iloc[1])
    complete = df[found["adjusted"].sample]
    ols = smf.ols(f"takeup_survey ~ default + {found['terms']}", complete)
    ols = ols.fit(cov_type="cluster", cov_kwds={"groups": complete["address"].factorize()[0]})
    assert estimate(found["adjusted"]) == pytest.approx(ols.params["default"], abs=0.1 * ols.bse["default"])
    assert found["adjusted"].bse.iloc[0] == pytest.approx(ols.bse["default"], rel=0.1)


def test_panel_did_matches_r_did():
    found = run("panel_did.py")
    assert estimate(found["overall"]) == close(0.019402808)
    assert estimate(found["not_yet"]) == close(0.017412044)
    assert found["events"].params["post[event=-2]"] == close(-0.097215365)


def test_elasticity_matches_least_squares():
    found = run("elasticity.py")
    df = found["df"]
    assert estimate(found["constant"]) == close(
        smf.ols("np.log(price) ~ np.log(nox) + rooms + dist + stratio", df).fit().params["np.log(nox)"]
    )
    ols = smf.ols("np.log(price) ~ np.log(nox) * (rooms + dist + stratio) + I(np.log(nox)**2)", df).fit()

    def mean_at(nox):
        return ols.predict(df.assign(nox=nox)).mean()

    # A central difference is exact for a quadratic.
    assert estimate(found["curved"]) == close((mean_at(df.nox * np.e) - mean_at(df.nox / np.e)) / 2)
    assert estimate(found["cap"]) == close(mean_at(df.nox.clip(upper=6)) - mean_at(df.nox))


def test_custom_functional_matches_a_regression_among_those_it_reaches():
    found = run("custom_functional.py")
    df = found["df"]
    poor = df[df.inc < 30]
    ols = smf.ols("nettfa ~ e401k * (inc + age + marr + fsize)", poor).fit()
    assert estimate(found["result"]) == close((ols.predict(poor.assign(e401k=1)) - ols.fittedvalues).sum() / len(df))


def test_paper_writes_its_tables_and_figures(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    folder = tmp_path / "paper"
    monkeypatch.setattr(sys, "argv", ["paper.py", str(folder)])
    run("paper.py")
    figures = ["balance.pdf", "estimates.pdf", "sensitivity.pdf"]
    assert {file.name for file in folder.iterdir()} == {"balance.tex", "effects.tex", "effects.html", *figures}
    assert all((folder / name).read_bytes().startswith(b"%PDF") for name in figures)
    for name in ("effects.tex", "effects.html"):
        table = (folder / name).read_text(encoding="utf-8")
        # The ATE and the LATE of survey::calibrate, the ATT of DRDID, and the coefficient of lm.
        assert all(f"{value:.2f}" in table for value in (8.5325375, 12.505419, 10.792787, 9.4088755))
    assert "Income" in (folder / "balance.tex").read_text(encoding="utf-8")


def test_notebook_is_stored_without_outputs():
    cells = nbformat.read(EXAMPLES / "job_training.ipynb", as_version=4).cells
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


def test_notebook_recovers_the_experimental_benchmark(tmp_path, monkeypatch):
    # The kernel must run this interpreter, whatever kernels the user has installed.
    spec = tmp_path / "kernels" / "examples"
    spec.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (spec / "kernel.json").write_text(json.dumps({"argv": command, "display_name": "Examples", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(EXAMPLES.parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLES / "job_training.ipynb", as_version=4)
    report = "import json; print(json.dumps({name: fit.tidy().iloc[0].to_dict() for name, fit in fits.items()}))"
    notebook.cells.append(nbformat.v4.new_code_cell(report))
    NotebookClient(notebook, kernel_name="examples", timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    fits = json.loads(notebook.cells[-1].outputs[0].text)
    means = load("nsw_mixtape").astype({"re78": float}).groupby("treat")["re78"].mean()
    benchmark = means[1] - means[0]
    assert fits["Experiment"]["estimate"] == close(benchmark)
    assert fits["Entropy"]["estimate"] == close(1275.4864)  # DRDID
    assert all(fit["conf_low"] < benchmark < fit["conf_high"] for fit in fits.values())
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [kind for output in outputs for kind in output.get("data", {})]
    assert (shown.count("text/html"), shown.count("image/png")) == (3, 2)
    assert any("do not overlap" in output.get("text", "") for output in outputs)
