"""The direction of imports, and what it takes to add a representer or an estimand."""

import ast
import graphlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression

import genriesz_df as grr
from genriesz_df.learners.base import FittedFunction, RieszLearner

PACKAGE = Path(grr.__file__).parent
LAYERS = [
    "_version", "core", "messages", "scikit", "generators", "bases", "solvers", "keywords", "data", "dask",
    "functionals", "inference", "record", "postestimation", "report", "storage", "learners", "engine", "designs",
    "results", "api", "datasets", "__init__",
]  # fmt: skip


def imports_by_file(package):
    """Each file's imports of the package's own files, wherever in it they stand."""
    files = {file.relative_to(package).with_suffix("").parts: file for file in package.rglob("*.py")}

    def file_of(parts):
        return next((found for found in (parts, (*parts, "__init__")) if found in files), None)

    graph = {}
    for name, file in files.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*name[: -node.level], *(node.module.split(".") if node.module else ()))
                graph[name] |= {file_of((*base, alias.name)) or file_of(base) for alias in node.names}
            elif isinstance(node, (ast.Import, ast.ImportFrom)):
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                assert not any(module.startswith(package.name) for module in modules), f"{file}: import relatively"
    return graph


IMPORTS = imports_by_file(PACKAGE)


def test_no_files_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()


@pytest.mark.parametrize("hidden", ["def f():\n    from . import a", "if TYPE_CHECKING:\n    from .a import A"])
def test_a_hidden_circle_is_found(tmp_path, hidden):
    (tmp_path / "a.py").write_text("from .b import f")
    (tmp_path / "b.py").write_text(hidden)
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports_by_file(tmp_path)).prepare()


def test_a_package_imports_only_from_those_above_it():
    assert {name[0] for name in IMPORTS} == set(LAYERS)
    upward = [
        (name, other) for name in IMPORTS for other in IMPORTS[name] if LAYERS.index(other[0]) > LAYERS.index(name[0])
    ]
    assert upward == []


@pytest.mark.parametrize("package", ["report", "storage"])
def test_reports_and_files_reach_no_learner_and_no_engine(package):
    reached = {name for name in IMPORTS if name[0] == package}
    while more := set().union(*(IMPORTS[name] for name in reached)) - reached:
        reached |= more
    assert "record" in {name[0] for name in reached}
    assert not {name[0] for name in reached} & {"learners", "engine", "designs", "results"}


def test_designs_know_only_the_engines_front():
    reached = {other for name in IMPORTS if name[0] == "designs" for other in IMPORTS[name]}
    assert {name for name in reached if name[0] in ("engine", "learners")} == {("engine", "__init__")}


class InversePropensity(RieszLearner):
    def fit(self, training):
        blocks = training.blocks.collect()
        columns = np.vstack([rows.observed.terms for rows in blocks])
        model = LogisticRegression(C=1e8, tol=1e-10, solver="newton-cholesky")
        model.fit(columns, np.concatenate([rows.side for rows in blocks]))
        return FittedFunction(lambda at: 1 / model.predict_proba(at.terms)[np.arange(len(at.terms)), at.side])


def assert_has_clusters_tables_and_files(result, data, path):
    assert result.cov_type == "auto"
    assert "village" in grr.table(result).as_text()
    result.save(path)
    loaded = grr.load(path)
    assert str(loaded.summary()) == str(result.summary())
    np.testing.assert_allclose(loaded.with_covariance("CRV1").bse, result.with_covariance("CRV1").bse)
    totals = result.influence.groupby(data.village).sum() / len(data)
    np.testing.assert_allclose(result.with_covariance("CRV1").bse, np.sqrt(50 / 49 * totals @ totals))


def test_a_new_representer_is_one_small_class(tmp_path):
    data = grr.datasets.binary_treatment()
    result = grr.ate("y ~ d | x1 + x2 + x3", data, riesz_method=InversePropensity(), cluster="village")
    fold = result.nuisances["fold"]
    held_out = [
        smf.logit("d ~ x1 + x2 + x3", data[fold != number]).fit(disp=0).predict(data[fold == number])
        for number in range(5)
    ]
    inverse = 1 / (1 - data.d - pd.concat(held_out).sort_index()).abs()
    np.testing.assert_allclose(
        result.balancing_weights, 2000 * inverse / inverse.groupby(data.d).transform("sum"), rtol=1e-5
    )
    assert "InversePropensity" in str(result.summary())
    assert_has_clusters_tables_and_files(result, data, tmp_path / "result.grr")
