"""Every basis, with every generator and estimand, recovers a known effect or is refused with the reason."""

import numpy as np
import pytest

import genriesz_df as grr
from tests.flexible import FORMULA, SMALL_BASES, assert_recovers, ate_functional, confounded, dosed, encouraged

OWN_GENERATOR = grr.Bregman(lambda t: t * np.log(t) - t, grad=np.log, inv_grad=np.exp, grad2=lambda t: 1 / t)
GENERATORS = {name: name for name in ("sq", "ukl", "bkl", "bp", "pu")} | {"own": OWN_GENERATOR}
ARMS, OFFERS, DOSES = confounded(), encouraged(), dosed()

SIGNED = {
    "ate": lambda **keywords: grr.ate(FORMULA, ARMS, **keywords),
    "att": lambda **keywords: grr.att(FORMULA, ARMS, **keywords),
    "atc": lambda **keywords: grr.atc(FORMULA, ARMS, **keywords),
    "did": lambda **keywords: grr.did("after ~ d | x1 + x2", ARMS, pre="before", **keywords),
    "late": lambda **keywords: grr.late(FORMULA, OFFERS, instrument="z", **keywords),
    "functional": lambda **keywords: grr.functional(
        FORMULA, ARMS, m=ate_functional, sign=lambda df: 2 * df.d - 1, **keywords
    ),
}
UNSIGNED = {
    "ame": (lambda **keywords: grr.ame(FORMULA, DOSES, **keywords), 1.0),
    "policy": (lambda **keywords: grr.policy_effect(FORMULA, DOSES, policy=lambda df: df.d + 0.5, **keywords), 0.5),
}


@pytest.mark.parametrize("estimand", SIGNED)
@pytest.mark.parametrize("generator", GENERATORS)
@pytest.mark.parametrize("basis", SMALL_BASES)
def test_signed_estimands(basis, generator, estimand):
    # The generator shapes only the weights, so the costly tuning runs along one row and one column of the table.
    keywords = {} if estimand == "ate" else {"riesz_lam": 0.01}
    if generator != "ukl":
        keywords |= {"outcome_model": "linear", "outcome_lam": 1e-3}
    result = SIGNED[estimand](basis=SMALL_BASES[basis](2), generator=GENERATORS[generator], folds=2, **keywords)
    assert_recovers(result, 1.0, largest_error=0.13)
    # The weights alone remove most of a bias of 1.3.
    assert abs(result.estimates.loc["RW", "estimate"] - 1) < 0.65


@pytest.mark.parametrize("estimand", UNSIGNED)
@pytest.mark.parametrize("basis", SMALL_BASES)
def test_unsigned_estimands(basis, estimand):
    call, truth = UNSIGNED[estimand]
    if estimand == "ame" and basis in ("leaves", "catchment"):
        with pytest.raises(grr.GRRError, match="moves in steps with the treatment"):
            call(basis=SMALL_BASES[basis](3))
    else:
        assert_recovers(call(basis=SMALL_BASES[basis](3), folds=2), truth, largest_error=0.07)


@pytest.mark.parametrize("estimand", UNSIGNED)
@pytest.mark.parametrize("generator", list(GENERATORS)[1:])
@pytest.mark.parametrize("basis", SMALL_BASES)
def test_positive_generators_are_refused_without_a_sign(basis, generator, estimand):
    with pytest.raises(grr.GRRError, match="either sign"):
        UNSIGNED[estimand][0](basis=SMALL_BASES[basis](3), generator=GENERATORS[generator])


@pytest.mark.parametrize("basis", SMALL_BASES)
def test_logit_propensity(basis):
    result = grr.ate(FORMULA, ARMS, basis=SMALL_BASES[basis](2), riesz_method="logit", folds=2)
    assert_recovers(result, 1.0, largest_error=0.1)
