"""The coverage study still runs, its files list its cells, and its page sums them up rightly."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.benchmarks.coverage import FIGURES, measure, table, topics

PAGE = FIGURES.with_suffix(".md").read_text(encoding="utf-8")
OWN_CELLS = [cell for own in topics().values() for cell in own if cell.section != "Peers"]
ONE_OF_EACH_KIND = {cell.name.partition(",")[0]: cell for cell in reversed(OWN_CELLS)}


@pytest.mark.parametrize("kind", ONE_OF_EACH_KIND)
def test_estimates_lie_about_the_truth(kind):
    records = measure(ONE_OF_EACH_KIND[kind], replications=6)
    assert records[0]["refused"] == 0
    for record in records:
        is_told_of_bias = record.get("warned") == 1  # as where a cell's outcome model is wrong by design
        assert record["is_test"] or is_told_of_bias or abs(record["bias"]) < 4 * record["mean_se"] / np.sqrt(6)
    assert len(table(records).splitlines()) == 2 + len(records)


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
