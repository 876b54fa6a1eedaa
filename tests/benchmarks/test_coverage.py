"""The coverage study still runs, and its page lists its cells."""

from pathlib import Path

import numpy as np
import pytest

from tests.benchmarks.coverage import all_cells, measure, table

OWN_CELLS = [cell for cell in all_cells() if cell.section != "Peers"]
ONE_OF_EACH_KIND = {cell.name.partition(",")[0]: cell for cell in reversed(OWN_CELLS)}


@pytest.mark.parametrize("kind", ONE_OF_EACH_KIND)
def test_estimates_lie_about_the_truth(kind):
    records = measure(ONE_OF_EACH_KIND[kind], replications=6)
    assert records[0]["refused"] == 0
    for record in records:
        assert np.isnan(record["bias"]) or abs(record["bias"]) < 4 * record["mean_se"] / np.sqrt(6)
    assert len(table(records).splitlines()) == 2 + len(records)


def test_the_page_has_every_cell():
    page = (Path(__file__).parents[2] / "docs" / "coverage.md").read_text(encoding="utf-8")
    assert [
        cell.name for cell in all_cells() if f"| {cell.name} |" not in page and f"| {cell.name}: " not in page
    ] == []
