"""Data and checks that the tests of curves and mechanisms share."""

import pickle

import numpy as np
import pandas as pd

import genriesz_df as grr


def study(rows=600):
    """`d` is binary and `p` continuous. Both move `y`, and `d` moves the mediators `m` and `k`."""
    random = np.random.default_rng(7)
    df = pd.DataFrame(random.standard_normal((rows, 2)), columns=["x1", "x2"])
    df["c"] = random.choice(list("abc"), rows)
    df["g"] = random.integers(30, size=rows)
    df["half"] = random.integers(2, size=rows)
    df["w"] = random.uniform(0.5, 2, rows)
    df["d"] = (random.random(rows) < 1 / (1 + np.exp(-0.5 * df.x1))).astype(int)
    df["p"] = np.exp(0.15 * df.x1 + 0.3 * random.standard_normal(rows))
    df["m"] = 0.6 * df.d + 0.4 * df.x2 + random.standard_normal(rows)
    df["k"] = np.where(df.d + random.standard_normal(rows) > 0.5, "on", "off")
    df["y"] = df.d + df.m * (1 + 0.5 * df.d) + df.x1 + np.sin(3 * df.p) + random.standard_normal(rows)
    df["z"] = df.x2 - df.d + random.standard_normal(rows)
    df["b"] = (df.y > 1).astype(int)
    return df


def assert_influence_is_the_slope_in_a_weight(fit, df, rows=(3, 4, 5)):
    """`fit` takes a frame, and weights it by `w`. The rows should hold both arms."""
    influence = np.asarray(fit(df).influence)
    for row in rows:
        moved = [fit(df.assign(w=df.w + step * (df.index == row))).params for step in (1e-3, -1e-3)]
        np.testing.assert_allclose(influence[row], (moved[0] - moved[1]) / 2e-3 * df.w.sum(), rtol=1e-4, atol=1e-4)


def jackknife_errors(fit, df):
    whole = fit(df).params
    moves = np.array([fit(df[df.g != cluster]).params - whole for cluster in df.g.unique()])
    return np.sqrt((len(moves) - 1) * (moves**2).mean(axis=0))


def assert_is_a_whole_result(result, tmp_path):
    """Every estimator, and every report, is the same after a pickle and after a file."""
    copies = [pickle.loads(pickle.dumps(result))]
    for rows in (True, False):
        result.save(tmp_path / f"{rows}.grr", rows=rows)
        copies.append(grr.load(tmp_path / f"{rows}.grr"))
    for copy in copies:
        assert str(copy.summary()) == str(result.summary())
        assert grr.table(copy).as_text() == grr.table(result).as_text()
        pd.testing.assert_frame_equal(copy.estimates, result.estimates)
        pd.testing.assert_frame_equal(copy.balance(), result.balance())
        np.testing.assert_allclose(copy.with_estimator("tmle").bse, result.with_estimator("tmle").bse)
    for copy in copies[:2]:
        pd.testing.assert_frame_equal(copy.bootstrap(99), result.bootstrap(99))
        np.testing.assert_allclose(copy.with_covariance("HC2").bse, result.with_covariance("HC2").bse)
