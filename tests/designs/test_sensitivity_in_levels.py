import numpy as np
import pytest

import genriesz_df as grr
from tests.designs.fixed_effect_designs import stratified


@pytest.mark.parametrize("size", [2, 4])
def test_the_bound_has_the_noises_variance_in_small_strata(size):
    """The noise has a standard deviation of 1, and the weights are all 2."""
    data = stratified(np.random.default_rng(0), [size] * 2000, spread=0)
    bounds = grr.ate("y ~ d | x | stratum", data).sensitivity(cf_y=0.5, cf_d=0.5).bounds.loc["d"]
    assert bounds.upper - bounds.estimate == pytest.approx(2 * np.sqrt(0.5), rel=0.05)


def test_pairs_without_a_residual_have_no_bound():
    data = stratified(np.random.default_rng(0), [2] * 30)
    with pytest.raises(grr.GRRError, match="no residual"):
        grr.ate("y ~ d | 1 | stratum", data).sensitivity()
