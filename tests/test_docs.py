"""The README and the manual: their code runs, their links resolve, and the reference is complete."""

import inspect
import re
import sys
import types
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import matplotlib
import pytest
import statsmodels.formula.api as smf
from statsmodels.treatment.treatment_effects import TreatmentEffect

import genriesz_df as grr
from genriesz_df.bases import Basis
from genriesz_df.generators import Generator
from genriesz_df.keywords import DEFAULTS
from tests.data import load

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
REFERENCE = (ROOT / "docs/reference.md").read_text(encoding="utf-8")


class Block(NamedTuple):
    code: str
    output: str | None


def page_name(page):
    return page.name


def python_blocks(page):
    """Each block, padded so that a traceback gives its line in the page, with the `output` block that follows it."""
    text = page.read_text(encoding="utf-8")
    fences = list(FENCE.finditer(text))
    return [
        Block(
            code="\n" * text.count("\n", 0, fence.start(3)) + re.sub(f"(?m)^{fence[1]}", "", fence[3]),
            output=following[3] if following and following[2] == "output" else None,
        )
        for fence, following in zip_longest(fences, fences[1:])
        if fence[2] == "python"
    ]


def assert_prints(printed, shown):
    """A last line of three dots stands for the rest."""
    lines = [line.rstrip() for line in printed.splitlines()]
    expected = shown.splitlines()
    if expected[-1] == "...":
        expected.pop()
        lines = lines[: len(expected)]
    assert lines == expected


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def links(page):
    return re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=page_name)
def test_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    # A module of its own, so that what a page defines can be pickled.
    module = types.ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    try:
        for block in python_blocks(page):
            if re.search(r"(?m)^(import|from) torch\b", block.code):
                pytest.importorskip("torch")
            exec(compile(block.code, str(page), "exec"), vars(module))
            printed = capsys.readouterr().out
            if block.output:
                assert_prints(printed, block.output)
        for figure in re.findall(r"!\[[^]]*\]\(([^)]+)\)", prose(page)):
            assert (tmp_path / Path(figure).name).exists(), "The page's own code makes each figure that it shows."
    finally:
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_no_python_block_escapes_the_run(page):
    openings = re.findall(r"(?im)^[ >]*(?:```|~~~) *py", page.read_text(encoding="utf-8"))
    assert len(openings) == len(python_blocks(page))


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_no_output_block_escapes_the_check(page):
    checked = [block for block in python_blocks(page) if block.output]
    assert page.read_text(encoding="utf-8").count("```output") == len(checked)


def test_pages_that_the_package_names_exist():
    sources = [file.read_text(encoding="utf-8") for file in (ROOT / "genriesz_df").rglob("*.py")]
    named = set(re.findall(r"docs/[\w-]+\.md", "\n".join(sources)))
    assert named
    assert [path for path in named if not (ROOT / path).exists()] == []


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=page_name)
def test_relative_links_resolve(page):
    broken = []
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if "://" not in link and not (target.exists() and (not anchor or anchor in anchors(target))):
            broken.append(link)
    assert not broken


def test_readme_tables_list_every_page_and_example():
    listed = set(re.findall(r"(?m)^\| \[[^]]+\]\(([^)]+)\)", prose(ROOT / "README.md")))
    files = [*MANUAL, *ROOT.glob("examples/*.py"), *ROOT.glob("examples/*.ipynb")]
    assert listed == {file.relative_to(ROOT).as_posix() for file in files}


def test_readme_lists_every_extra():
    section = (ROOT / "pyproject.toml").read_text().partition("[project.optional-dependencies]")[2].partition("\n[")[0]
    extras = re.findall(r"(?m)^(\w+) = ", section)
    assert "data" in extras
    assert [extra for extra in extras if f"`{extra}`" not in prose(ROOT / "README.md")] == []


def public_members():
    members = {name: getattr(grr, name) for name in grr.__all__}
    members |= {f"datasets.{name}": getattr(grr.datasets, name) for name in grr.datasets.__all__}
    for owner in (grr.Results, grr.ResultSet):
        own = {name for base in owner.__mro__ if base.__module__.startswith("genriesz_df") for name in vars(base)}
        members |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in own if not name.startswith("_")}
    return members


def keywords_of(member):
    is_made_by_users = inspect.isclass(member) and issubclass(member, (Generator, Basis))
    if not (inspect.isfunction(member) or is_made_by_users):
        return []
    parameters = inspect.signature(member).parameters.values()
    return [one.name for one in parameters if one.name != "self" and one.kind != one.VAR_KEYWORD]


def words_in_code(text):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))


def test_reference_has_every_public_name_with_its_keywords():
    missing = []
    for path, member in public_members().items():
        name = path.rpartition(".")[2]
        lines = [line for line in REFERENCE.splitlines() if name in words_in_code(line)]
        beside = words_in_code("\n".join(lines)) | {"formula", "data", *DEFAULTS}
        missing += [f"{path}({key}=)" for key in keywords_of(member) if key not in beside] if lines else [path]
    assert not missing


@pytest.mark.parametrize("keyword", DEFAULTS)
def test_reference_has_each_shared_keyword_with_its_default(keyword):
    row = re.search(rf"(?m)^\| `{keyword}` \|([^|]*)\|", REFERENCE)
    assert row
    if DEFAULTS[keyword] is not None:
        assert row[1].strip() == f"`{DEFAULTS[keyword]!r}`".replace("'", '"')


def test_reference_has_every_diagnostic():
    diagnostics = grr.ate("y ~ d | x1", grr.datasets.binary_treatment(200)).diagnostics
    assert set(diagnostics) - words_in_code(REFERENCE.partition("\n## Diagnostics")[2]) == set()


@pytest.mark.parametrize(("function", "group"), [(grr.ate, "all"), (grr.att, 1)])
def test_recipe_for_ipw_matches_statsmodels(function, group):
    births, terms = load("births"), "prenatal1_ + mmarried_ + mage + fbaby_"
    logit = smf.logit(f"mbsmoke_ ~ {terms}", births).fit(disp=0)
    peer = TreatmentEffect(smf.ols(f"bweight ~ {terms}", births), births["mbsmoke_"].to_numpy(), results_select=logit)
    expected = peer.ipw(effect_group=group)
    result = function(f"bweight ~ mbsmoke_ | {terms}", births, riesz_method="logit", estimator="rw", cov_type="HC0")
    assert (result.params.iloc[0], result.bse.iloc[0]) == pytest.approx((expected.effect[0], expected.sd[0]), rel=1e-6)
