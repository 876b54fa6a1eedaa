"""The coverage study still runs, its files list its cells, and its page sums them up rightly."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.benchmarks.coverage import FIGURES, FIRST_SAMPLE, measure, table, topics

PAGE = FIGURES.with_suffix(".md").read_text(encoding="utf-8")
OWN_CELLS = [cell for own in topics().values() for cell in own if cell.section != "Peers"]
ONE_OF_EACH_KIND = {cell.name.partition(",")[0]: cell for cell in reversed(OWN_CELLS)}


@pytest.mark.parametrize("kind", ONE_OF_EACH_KIND)
def test_estimates_lie_about_the_truth(kind):
    cell = ONE_OF_EACH_KIND[kind]
    records = measure(cell, replications=6)
    assert records[0]["refused"] == 0
    for record in records:
        is_wrong_by_design = record["target"].endswith("linear outcome model")  # beside a learner of the weights
        assert record["is_test"] or is_wrong_by_design or abs(record["bias"]) < 4 * record["mean_se"] / np.sqrt(6)
    assert len(table(records).splitlines()) == 2 + len(records)


@pytest.mark.parametrize("topic", sorted(set(topics()) - {"peers"}))
def test_the_figures_are_those_of_this_code(topic):
    """If not, run the topic again. Trees and networks differ a little between their libraries' releases."""
    figures = (
        pd.read_csv(FIGURES / f"{topic}.csv", dtype={"target": object})
        .fillna({"target": ""})
        .set_index(["cell", "target"])
    )
    for cell in topics()[topic]:
        records = next(own for count in range(1, 20) if "coverage" in (own := measure(cell, count))[0])
        for record in records:
            stated = figures.loc[(cell.name, record["target"]), FIRST_SAMPLE].to_numpy(float)
            now = [record[name] for name in FIRST_SAMPLE]
            if topic in ("auto", "bases", "learners"):
                np.testing.assert_allclose(now[:2], stated[:2], atol=stated[1] / 4, err_msg=cell.name)
            else:
                np.testing.assert_allclose(now, stated, atol=1e-4, err_msg=cell.name)


def test_each_topic_has_figures_for_all_its_cells():
    for topic, cells in topics().items():
        assert set(pd.read_csv(FIGURES / f"{topic}.csv")["cell"]) == {cell.name for cell in cells}


def test_the_page_names_every_file():
    assert set(re.findall(r"coverage/(\w+)\.csv", PAGE)) == set(topics())


def test_the_page_gives_the_range_in_each_file():
    ranges = re.findall(r"\(coverage/(\w+\.csv)\).*\| (\S+ to \S+) \|", PAGE)
    assert ranges
    for file, stated in ranges:
        coverage = pd.read_csv(FIGURES / file)["coverage"]
        assert stated == f"{coverage.min():.1%} to {coverage.max():.1%}"


def test_the_page_counts_the_textbook_designs():
    figures = pd.read_csv(FIGURES / "textbook.csv")
    coverage = figures["coverage"][~figures["cell"].str.contains("weights and outcome wrong")]
    assert f"Of the {len(coverage)} intervals" in PAGE
    assert f"{coverage.between(0.93, 0.98).sum()} cover 93% to 98%" in " ".join(PAGE.split())
