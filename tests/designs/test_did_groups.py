"""A group's cells are fitted on its own part of the panel, and are those of a fit to its rows alone."""

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr

pytestmark = pytest.mark.filterwarnings("ignore::genriesz_df.GRRWarning")
PANEL = {"unit": "unit", "time": "time"}


def frame(units=450, periods=4):
    """Groups are interleaved, some rows are absent, and only one group's covariate changes over time."""
    random = np.random.default_rng(0)
    by_unit = {"x": random.normal(size=units), "cohort": random.choice([0, 3, 4], units)}
    by_unit |= {"group": random.integers(3, size=units), "eligible": random.integers(2, size=units)}
    data = pd.DataFrame(by_unit).rename_axis("unit").reset_index().merge(pd.Series(range(periods), name="t"), "cross")
    data["time"] = data.t + 1
    data["x"] += (data.group == 1) * random.normal(size=len(data))
    data["d"] = ((data.cohort > 0) & (data.time >= data.cohort)).astype(int)
    data["covered"] = data.d * data.eligible
    data["y"] = data.d * data.cohort + data.x + random.normal(size=len(data))
    return data[random.random(len(data)) > 0.03]


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ d | x", PANEL),
        ("y ~ d | x", PANEL | {"switchers": True}),
        ("y ~ covered", PANEL | {"cohort": "cohort", "eligible": "eligible"}),
        ("y ~ d | x", {"time": "time", "cohort": "cohort", "cov_type": "HC2"}),
    ],
)
def test_a_groups_average_and_its_influence_are_those_of_its_rows_alone(formula, keywords):
    data = frame()
    own = data.group == 1
    together = grr.did(formula, data, by="group", **keywords).aggregate()
    alone = grr.did(formula, data[own], **keywords).aggregate()
    np.testing.assert_allclose(together.tidy().iloc[1], alone.tidy().iloc[0], rtol=1e-8)
    assert together.sample[own].equals(alone.sample)
    influence = together.influence.iloc[:, 1] / together.nobs
    np.testing.assert_allclose(influence[own], alone.influence / alone.nobs, atol=1e-10)
    assert not influence[~own].fillna(0).any()
