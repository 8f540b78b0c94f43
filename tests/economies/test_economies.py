"""The lognormal, household and long-run-risk economies against their equations."""

import math

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

from eulerjax.economies import HouseholdPanel, LognormalGrowth, LongRunRisk


def test_lognormal_growth_is_stationary_and_its_moments_hold():
    economy, n = LognormalGrowth(0.6), 200_000
    sample = jax.vmap(lambda key: economy.simulate(key, 2))(jax.random.split(jax.random.key(0), n))
    expected = 0.16 * np.kron(np.eye(2), [[1, 0.6], [0.6, 1]])
    np.testing.assert_allclose(np.cov(np.hstack([*sample.values()]).T), expected, atol=0.003)
    row = {name: column[:, 0] for name, column in sample.items()}
    # Under the alternative, E exp(z) = exp(0.08) and E z exp(z) = 0.16 exp(0.08).
    false = LognormalGrowth(0.6, misspecification=1.0)
    for model, truth in ((economy, [0, 0]), (false, [math.expm1(0.08), 0.16 * math.exp(0.08)])):
        f = np.asarray(model.moments({"alpha": 3.0}, row))
        assert np.all(abs(f.mean(axis=1) - np.array(truth)) < 4 * f.std(axis=1) / n**0.5)


def test_the_household_panel():
    economy, n = HouseholdPanel(gamma=2.0, idiosyncratic_sd=0.0), 20_000
    draw = jax.jit(jax.vmap(lambda key: economy.simulate(key, households=2, dates=2)))
    rows = jax.tree.map(np.asarray, draw(jax.random.split(jax.random.key(0), n)))
    error = 0.95 * rows["rf"] * rows["cg"] ** -2.0 - 1
    assert_allclose(np.cov(error.T), 2 * 0.02**2 * np.eye(4), atol=4 * 8e-4 * (2 / n) ** 0.5)
    assert np.abs(error.mean(0)).max() < 4 * (8e-4 / n) ** 0.5
    rate = np.log(0.95 * rows["rf"][:, :2])
    assert_allclose(np.cov(rate.T) / 0.02**2, [[1, 0.5], [0.5, 1]], atol=4 * (2 / n) ** 0.5)
    with pytest.raises(ValueError, match="aggregate_sd"):
        HouseholdPanel(aggregate_sd=0.5)


def test_the_filter_solves_the_papers_equations():
    economy = LongRunRisk(loading=1.3, persistence=0.6, phi_c=0.4, phi_x=-0.2)
    c, d, p = np.array([0.0035, -0.2 * 0.0018]), np.array([0.4 * 0.0035, 0.0018]), 0.0
    for _ in range(500):
        k = (d @ c + 0.6 * p * 1.3) / (1.3**2 * p + c @ c)
        p = (0.6 - k * 1.3) ** 2 * p + (d - k * c) @ (d - k * c)
    np.testing.assert_allclose([economy.gain, economy.filter_variance], [k, p], rtol=1e-10)
    assert LongRunRisk().gain == pytest.approx(0.255317, abs=5e-7)


def test_the_solution_is_exact():
    x, unit = np.linspace(-0.007, 0.007, 9), LongRunRisk(rho=1.0)
    slope = 0.99 / (1 - 0.99 * 0.8)
    level = 0.99 * (0.005 - 29 / 2 * ((1 + slope * unit.gain) * unit.innovation_sd) ** 2) / 0.01
    np.testing.assert_allclose(unit.log_value_ratio(x), level + slope * x, atol=1e-10, rtol=0)

    economy, (nodes, weights) = LongRunRisk(), scipy.special.roots_hermitenorm(40)
    shock = economy.innovation_sd * nodes
    ahead = economy.log_value_ratio(0.8 * x[:, None] + economy.gain * shock) + 0.005 + x[:, None] + shock
    certain = (np.exp(-29 * ahead) @ weights / weights.sum()) ** (-1 / 29)
    value = np.log(0.01 + 0.99 * certain**0.5) / 0.5
    np.testing.assert_allclose(economy.log_value_ratio(x), value, atol=1e-10, rtol=0)
    with pytest.raises(ValueError, match="not finite"):
        LongRunRisk(beta=0.999, gamma=2, rho=0.2)
