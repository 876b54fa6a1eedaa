"""Where agreement with other estimators ends, as the manual states it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import genriesz_df as grr
from tests.designs.test_clocks import AS_R, panel


def test_weights_that_vary_give_the_cells_of_r_did_but_other_cohort_sizes():
    """did 2.5.1: att_gt(xformla = ~x, weightsname = "w", base_period = "universal", bstrap = FALSE), and aggte."""
    in_r = {
        "d[cohort=2005, time=2002]": (0.173864194, 0.166630644),
        "d[cohort=2005, time=2006]": (2.14407907, 0.159904472),
        "d[cohort=2003]": (2.31330561, 0.133595733),
    }
    df = panel(range(2001, 2007), (0, 2003, 2005))
    df["w"] = 1 + (df.id * df.k + df.id // 3) % 4 + (df.G == 2005) * df.k
    result = grr.did("y ~ d | x", df, weights="w", **AS_R)
    found = pd.concat([result.tidy(), result.aggregate("cohort").tidy()])
    np.testing.assert_allclose(found.loc[list(in_r), ["estimate", "std_error"]], list(in_r.values()), rtol=1e-6)

    cells = df.loc[df.d == 1, ["G", "t"]].drop_duplicates()
    effects = result.params[[f"d[cohort={cohort}, time={time}]" for cohort, time in cells.to_numpy()]]

    def overall(rows):
        return np.average(effects, weights=cells.G.map(rows.groupby("G").w.sum()))

    assert overall(df[df.t == 2001]) == pytest.approx(2.100197675, rel=1e-6)  # R's
    assert overall(df[df.t == df.G - 1]) == pytest.approx(result.aggregate().params["d"])


def test_with_three_arms_only_the_regression_adjustment_is_ols():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"x": rng.normal(size=900)})
    df["arm"] = np.digitize(df.x + rng.normal(size=900), [-0.5, 0.5])
    df["y"] = df.x * (1 + df.arm) + df.arm + rng.normal(size=900)
    ols = smf.ols("y ~ C(arm) + x", df).fit().params.iloc[1:3].to_numpy()
    keywords = {"generator": "sq", "interact": False, "control": 0}
    np.testing.assert_allclose(grr.ate("y ~ C(arm) | x", df, estimator="ra", **keywords).params, ols)
    assert np.abs(grr.ate("y ~ C(arm) | x", df, **keywords).params - ols).max() > 0.5
