"""The coverage study still runs, and its page lists its cells."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.benchmarks.coverage import FIGURES, all_cells, measure, table, topics

OWN_CELLS = [cell for own in (all_cells(), *topics().values()) for cell in own if cell.section != "Peers"]
ONE_OF_EACH_KIND = {cell.name.partition(",")[0]: cell for cell in reversed(OWN_CELLS)}


@pytest.mark.parametrize("kind", ONE_OF_EACH_KIND)
def test_estimates_lie_about_the_truth(kind):
    records = measure(ONE_OF_EACH_KIND[kind], replications=6)
    assert records[0]["refused"] == 0
    for record in records:
        assert record["is_test"] or abs(record["bias"]) < 4 * record["mean_se"] / np.sqrt(6)
    assert len(table(records).splitlines()) == 2 + len(records)


def test_each_topic_has_figures_for_all_its_cells():
    for topic, cells in topics().items():
        assert set(pd.read_csv(FIGURES / f"{topic}.csv")["cell"]) == {cell.name for cell in cells}


def test_the_page_has_every_cell():
    page = (Path(__file__).parents[2] / "docs" / "coverage.md").read_text(encoding="utf-8")
    assert [
        cell.name for cell in all_cells() if f"| {cell.name} |" not in page and f"| {cell.name}: " not in page
    ] == []
