"""Each loss is the conjugate of its generator's g, and a user's g gives the built-in answer."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import genriesz_df as grr
from genriesz_df.generators import NAMED
from genriesz_df.generators.builtin import WeightRange
from tests.data import NSW, load
from tests.simulation import frame

ROOM = 9.0
G = {
    "ukl": lambda t: t * np.log(t) - t,
    "bkl": lambda t: t * np.log(t) - (t + 2) * np.log(t + 2),
    "bp": lambda t: (t**1.5 - t) / 0.5 - t,
    "pu": lambda t: t * np.log(t / ROOM) + (ROOM - t) * np.log(1 - t / ROOM),
}
FORMULA = "y ~ d | x1 + x2"


@pytest.mark.parametrize("name", G)
def test_weight_maximises_the_conjugate_problem(name):
    loss, index = NAMED[name]._loss(WeightRange(1.0, 1 + ROOM)), np.array([-2.0, -1.0, -0.3])
    search = {"bounds": (1e-9, ROOM - 1e-9), "method": "bounded", "options": {"xatol": 1e-12}}
    brute = [minimize_scalar(lambda t, v=v: G[name](t) - t * v, **search).x for v in index]
    np.testing.assert_allclose(loss.slope(index), 1 + np.array(brute), rtol=1e-6)
    np.testing.assert_allclose([loss.index_of(slope) for slope in loss.slope(index)], index)


@pytest.mark.parametrize("name", NAMED)
def test_slope_and_curvature_are_derivatives(name):
    loss, index = NAMED[name]._loss(WeightRange(1.0, 10.0)), np.array([-2.0, -1.0, -0.3])
    above, below = np.array(loss.derivatives(index + 1e-6)), np.array(loss.derivatives(index - 1e-6))
    np.testing.assert_allclose((above - below)[:2] / 2e-6, loss.derivatives(index)[1:], rtol=1e-7)


@pytest.mark.parametrize("function", [grr.ate, grr.att])
@pytest.mark.parametrize("name", ["ukl", "bkl", "bp"])
def test_own_g_alone_equals_the_builtin(name, function):
    own, builtin = (function(FORMULA, frame(), generator=one) for one in (grr.Bregman(G[name]), name))
    np.testing.assert_allclose(own.estimates.iloc[:, :2], builtin.estimates.iloc[:, :2], rtol=1e-7)


def test_own_g_on_poor_overlap_gives_the_value_of_drdid():
    result = grr.att(NSW, load("nsw_cps"), generator=grr.Bregman(G["ukl"]), cov_type="HC0")
    assert (result.params.iloc[0], result.bse.iloc[0]) == pytest.approx((1270.7349, 644.97508), rel=1e-6)


def test_own_g_with_derivatives_or_a_bounded_domain():
    given = grr.Bregman(G["ukl"], grad=np.log, inv_grad=np.exp, grad2=lambda t: 1 / t)
    for own, builtin in [(given, "ukl"), (grr.Bregman(G["pu"], domain=(0, ROOM)), grr.PU(upper=1 + ROOM))]:
        found, expected = (grr.ate(FORMULA, frame(), generator=one).tidy() for one in (own, builtin))
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_own_g_takes_alpha_itself_where_it_has_no_sign():
    own = grr.ame("y ~ p | x1", frame(), generator=grr.Bregman(lambda alpha: alpha**2))
    np.testing.assert_allclose(own.tidy(), grr.ame("y ~ p | x1", frame()).tidy(), rtol=1e-6)


@pytest.mark.parametrize(
    ("generator", "cause"),
    [
        (grr.Bregman(np.sqrt), "not strictly convex"),
        (grr.Bregman(lambda t: 2 * t), "not strictly convex"),
        (grr.Bregman(lambda t: t**2 + 3 * np.sin(t)), "not strictly convex"),
        (grr.Bregman(lambda t: np.log(1 - t)), "not finite"),
        (grr.Bregman(G["ukl"], grad=lambda t: np.log(t) + 1), "grad does not agree"),
        (grr.Bregman(lambda t: t * t if t > 1 else t), "Write it with numpy"),
        (grr.PU(upper=0.5), "must exceed the floor"),
    ],
)
def test_bad_generators_are_refused(generator, cause):
    with pytest.raises(grr.GRRError, match=cause):
        grr.ate(FORMULA, frame(), generator=generator)


@pytest.mark.parametrize("generator", ["ukl", "bkl", "bp", "pu"])
def test_signed_generators_are_refused_where_alpha_has_no_sign(generator):
    with pytest.raises(grr.GRRError, match="either sign"):
        grr.ame("y ~ p | x1", frame(), generator=generator)


def test_pu_keeps_weights_within_its_bounds():
    assert grr.ate(FORMULA, frame()).balancing_weights.max() > 4
    assert grr.ate(FORMULA, frame(), generator=grr.PU(upper=4)).balancing_weights.between(1, 4).all()
