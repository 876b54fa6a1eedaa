"""by= and bootstrap() on Dask frames, against pandas."""

import numpy as np
import pytest

import genriesz_df as grr
from genriesz_df.inference.effects import Effects

dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.filterwarnings("ignore::genriesz_df.GRRWarning")


@pytest.fixture(autouse=True)
def one_thread():
    import dask

    with dask.config.set(scheduler="synchronous"):
        yield


def frame(rows=900):
    random = np.random.default_rng(0)
    data = grr.datasets.binary_treatment(rows, 2, clusters=40)
    data.attrs = {}
    data["y"] += random.normal(size=40)[data.village % 40] * data.d
    return data.assign(
        region=random.choice(["south", "north", "west"], rows),
        young=random.integers(2, size=rows),
        kind=random.choice(list("abc"), rows),
        w=1 + random.random(rows),
        dose=data.x1 + random.normal(size=rows),
    )


@pytest.mark.parametrize("cluster", [None, "village"])
def test_several_sources_have_the_joint_covariance_that_pandas_gives(cluster):
    def joint(data):
        record = grr.ate("y ~ d | x1 + x2", data, cluster=cluster, outcome_model="linear")._record
        both = Effects.stack([record.effects.by_estimator[name][0] for name in ("RA", "RW", "ARW")])
        return record.covariance.matrix(both), record.covariance.variances(both)

    matrix, variances = joint(dd.from_pandas(frame(), 3))
    expected = joint(frame())[0]
    np.testing.assert_allclose(matrix, expected, rtol=1e-7)
    np.testing.assert_allclose(variances, expected.diagonal(), rtol=1e-7)
