"""Derivatives through the estimate, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import lognormal, lognormal_sample, poisson, poisson_sample
from families import given
from numpy.testing import assert_allclose

import eulerjax as ej

ESTIMATORS = {
    "one-step": lambda t: ej.OneStep(weight=np.eye(4) * (np.arange(1.0, 5.0) + t)),
    "two-step": lambda t: ej.TwoStep(ej.HAC(bandwidth=2.5 + t)),
    "iterated": lambda t: ej.Iterated(ej.Cluster("id")),
    "cue": lambda t: ej.CUE(),
}
TILTED = {"klic": lambda t: ej.KLIC(smooth=1), "el": lambda t: ej.GEL("el"), "etel": lambda t: ej.GEL("etel")}
ESTIMATORS.update(given("gel", TILTED.items))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_first_and_second_derivatives(name):
    data = poisson_sample(0)
    direction = np.random.default_rng(1).normal(size=120)

    def outputs(t):
        """t[0] moves the data, and t[1] a closed-over constant and the estimator's own setting."""

        def moments(p, row):
            return poisson(p, row) * jnp.exp(t[1:] * row["x"])

        fit = ej.fit(moments, data | {"y": data["y"] + t[0] * direction}, np.zeros(2), ESTIMATORS[name](t[1]))
        return fit.params[1] + fit.params[0] / 2 + 3 * fit.se[1] + fit.overid.stat / 10

    t, h = np.array([0.05, 0.1]), 1e-4
    bend, slope = jax.jit(jax.jacfwd(lambda t: (jax.grad(outputs)(t),) * 2, has_aux=True))(t)
    for i, e in enumerate(h * np.eye(2)):
        assert_allclose(slope[i], (outputs(t + e) - outputs(t - e)) / (2 * h), rtol=1e-5)
        for j, d in enumerate(h * np.eye(2)):
            second = (outputs(t + e + d) - outputs(t + e - d) - outputs(t - e + d) + outputs(t - e - d)) / (
                4 * h * h
            )
            assert_allclose(bend[i, j], second, rtol=1e-3, atol=1e-4)


def test_closed_form_for_a_mean_in_forward_and_reverse_mode():
    def estimate(x):
        return ej.fit(lambda p, row: jnp.exp(p["a"]) - row, x, {"a": 0.0}).params["a"]

    x = np.linspace(1, 2, 30)
    assert_allclose(jax.grad(estimate)(x), 1 / x.sum())
    assert_allclose(jax.jacfwd(estimate)(x), 1 / x.sum())
    assert_allclose(jax.hessian(estimate)(x), -1 / x.sum() ** 2)


def test_bounds_and_fixed_values():
    data = poisson_sample(4)

    def bounded(limit):
        return ej.fit(poisson, data, np.zeros(2), bounds={1: (-1, limit)}).params

    def held(value):
        return ej.fit(poisson, data, np.zeros(2), fixed={1: value}).params

    expected = (held(0.35 + 1e-5) - held(0.35 - 1e-5)) / 2e-5
    assert_allclose(jax.jacfwd(bounded)(0.35), expected, rtol=1e-6)
    assert_allclose(jax.jacrev(held)(0.35), expected, rtol=1e-6)
    assert_allclose(jax.jacfwd(bounded)(3.0), 0)


def test_a_failed_lane_gives_nan_in_that_lane_alone():
    samples = np.stack([lognormal_sample(seed, 60) for seed in range(3)])
    samples[1, 5] = np.nan

    def estimates(scale):
        return jax.vmap(lambda x: ej.fit(lognormal, scale * x, np.array([3.0])).params[0])(samples)

    def closed_over(scale):
        def one(x):
            return ej.fit(lambda p, row: lognormal(p, scale * row), x, np.array([3.0])).params[0]

        return jax.vmap(one)(samples)

    expected = jax.jit(jax.jacfwd(estimates))(1.0)
    assert list(np.isnan(expected)) == [False, True, False]
    assert_allclose(jax.jit(jax.jacrev(closed_over))(1.0), expected)
    assert_allclose(jax.jit(jax.grad(lambda s: jnp.nanmean(closed_over(s))))(1.0), np.nanmean(expected))


def test_an_unfinished_search_has_no_derivative():
    def estimate(x):
        return ej.fit(lognormal, x, np.array([2.0]), max_steps=1).params[0]

    assert np.isnan(jax.grad(estimate)(lognormal_sample(0, 60))).all()
    assert np.isnan(jax.jit(jax.hessian(lambda scale: estimate(scale * lognormal_sample(0, 60))))(1.0))


@pytest.mark.parametrize(
    "estimator",
    [ej.CUE(ej.HAC(lags=1)), *given("gel", lambda: [ej.KLIC(smooth=1), ej.GEL("etel")])],
    ids=lambda e: e.describe()[0],
)
def test_the_criterion(estimator):
    data = poisson_sample(0)
    criterion, fit = ej.criterion(poisson, data, estimator), ej.fit(poisson, data, np.zeros(2), estimator)
    assert_allclose(criterion(fit.params), fit.overid.stat, rtol=1e-10)
    gradient, theta, steps = jax.jit(jax.grad(criterion)), np.array([0.25, 0.55]), 1e-5 * np.eye(2)
    assert_allclose(gradient(fit.params), 0, atol=1e-6)
    assert_allclose(
        gradient(theta), [(criterion(theta + e) - criterion(theta - e)) / 2e-5 for e in steps], rtol=1e-6
    )
    bend = [(gradient(theta + e) - gradient(theta - e)) / 2e-5 for e in steps]
    assert_allclose(jax.jit(jax.hessian(criterion))(theta), bend, rtol=1e-6)


def test_iterated_gmm_has_no_criterion():
    with pytest.raises(TypeError, match="no criterion of its own"):
        ej.criterion(poisson, poisson_sample(0), ej.Iterated())


def test_a_pvalue_follows_the_weights_of_its_law():
    data, unused = poisson_sample(0), np.array([1.0, 1.0, 1.0, 0.0])

    def pvalues(t):
        weight = np.eye(4) * (1 + t * np.arange(4)) * unused
        fit = ej.fit(poisson, data, np.zeros(2), ej.OneStep(weight=weight))
        return jnp.array([fit.overid.pvalue, ej.restriction_test(fit, {0: 0.3, 1: 0.5}).pvalue])

    assert_allclose(jax.jit(jax.jacfwd(pvalues))(0.0), (pvalues(1e-5) - pvalues(-1e-5)) / 2e-5, rtol=1e-5)
