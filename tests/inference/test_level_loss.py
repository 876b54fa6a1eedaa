import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr


@pytest.mark.parametrize("second", ["market", "unit"])
@pytest.mark.parametrize("cov_type", ["CRV1", "auto"])
def test_two_way_errors_allow_for_levels_that_cut_across_the_clusters(second, cov_type):
    """With noise of variance 1, the slope's is 1 over the treatment's sum of squares within units."""
    random = np.random.default_rng(0)
    size = 20_000
    data = pd.DataFrame(random.normal(size=(size, 2)), columns=["y", "price"])
    data["unit"] = data.index // 2
    data[["firm", "market"]] = random.integers(0, 2000, (size, 2))
    within = data.price - data.groupby("unit").price.transform("mean")
    result = grr.ame("y ~ price | 1 | unit", data, cluster=["firm", second], cov_type=cov_type)
    assert result.bse["price"] == pytest.approx((within @ within) ** -0.5, rel=0.08)
