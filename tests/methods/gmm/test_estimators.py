"""The estimators against closed forms, plain NumPy versions and their invariances."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from cases import (
    assert_expands_the_criterion,
    linear,
    linear_sample,
    lognormal,
    lognormal_sample,
    poisson,
    poisson_sample,
)
from families import given
from numpy.testing import assert_allclose

import eulerjax as ej

ZERO = np.zeros(2)


def linear_gmm(data, weight):
    zx, zy = data["z"].T @ data["x"], data["z"].T @ data["y"]
    return np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ zy)


def linear_moments(data, theta):
    return (data["y"] - data["x"] @ theta)[:, None] * data["z"]


@pytest.mark.parametrize("seed", range(3))
def test_one_step_is_the_closed_form_with_sandwich_errors(seed):
    data, root = linear_sample(seed), np.random.default_rng(seed).normal(size=(5, 5))
    weight = root @ root.T
    fit = ej.fit(linear, data, ZERO, ej.OneStep(weight=weight))
    theta = linear_gmm(data, weight)
    f, g = linear_moments(data, theta), -data["z"].T @ data["x"] / 150
    influence = np.linalg.solve(g.T @ weight @ g, g.T @ weight)
    assert_allclose(fit.params, theta, rtol=1e-10)
    assert_allclose(fit.cov, influence @ np.cov(f.T, bias=True) @ influence.T / 150, rtol=1e-9)
    assert_allclose(fit.overid.stat, 150 * f.mean(0) @ weight @ f.mean(0), rtol=1e-9)

    noise = np.random.default_rng(1).multivariate_normal(np.zeros(5), np.cov(f.T, bias=True), 200_000)
    left = noise - noise @ (g @ influence).T
    assert_allclose(fit.overid.pvalue, np.mean(np.sum(left @ weight * left, 1) > fit.overid.stat), atol=0.005)


def test_one_step_with_the_efficient_weight_has_the_chi_squared_law():
    data = linear_sample(0)
    efficient = ej.fit(linear, data, ZERO)
    weight = np.linalg.inv(np.cov(efficient.moments().T, bias=True))
    fit = ej.fit(linear, data, ZERO, ej.OneStep(weight=weight))
    assert_allclose([*fit.params, *fit.se], [*efficient.params, *efficient.se], rtol=1e-8)
    assert_allclose(fit.overid.pvalue, scipy.stats.chi2.sf(fit.overid.stat, 3), rtol=1e-7)


def test_a_curved_valley_is_followed():
    # Gross instruments are nearly collinear, so the identity weight makes a very narrow valley.
    frame = ej.with_lags(ej.datasets.us_monthly(), ["cg", "rf"]).assign(one=1.0)
    x = frame[["cg", "rf", "one", "cg_lag1", "rf_lag1"]].dropna().to_numpy()

    def euler(p, row):
        return (p[0] * row[0] ** -p[1] * row[1] - 1) * row[2:]

    peer = scipy.optimize.least_squares(
        lambda p: 1e6 * euler(p, x.T).mean(axis=1), [1.0, 1.0], method="lm", xtol=1e-15, ftol=1e-15
    )
    for start in np.random.default_rng(0).uniform([0.9, 0], [1.05, 10], (20, 2)):
        assert_allclose(ej.fit(euler, x, start, ej.OneStep(), max_steps=50).params, peer.x, rtol=1e-5)


def test_a_search_leaves_a_bound_on_which_another_parameter_drops_out():
    # At gamma = 0 the habit has no effect, and its derivative is rounding.
    data = ej.with_lags(ej.datasets.us_quarterly(), ["cg", "rf"], lags=2, leads=1)
    model = ej.models.TimeNonseparable("cg", "rf", ["cg_lag1", "rf_lag1", "cg_lag2", "rf_lag2"])
    start, bounds = {"beta": 1.0, "gamma": 0.5, "theta": 0.3}, {"gamma": (0, 20), "theta": (-0.9, 0.9)}
    assert (
        ej.fit(model, data, start, ej.OneStep(), bounds=bounds, max_steps=1, throw=False).last_params["gamma"]
        == 0
    )
    inside = ej.fit(model, data, start | {"theta": -0.3}, ej.OneStep(), bounds=bounds)
    assert_allclose(
        ej.fit(model, data, start, ej.OneStep(), bounds=bounds).estimate, inside.estimate, rtol=1e-6
    )


def test_one_step_solves_equations_without_noise():
    x = np.linspace(1, 2, 30)
    fit = ej.fit(lambda p, row: row[1] - row[0] ** p, np.c_[x, x**2.5], 1.0, ej.OneStep())
    assert_allclose(fit.params, 2.5, rtol=1e-12)


def test_clustered_two_step_and_halls_centred_statistic():
    data = linear_sample(1)
    fit = ej.fit(linear, data, ZERO, ej.TwoStep(ej.Cluster("id", center=False)))
    first = linear_moments(data, linear_gmm(data, np.eye(5)))

    def weight(f):
        sums = f.reshape(5, 30, 5).sum(axis=0)
        return np.linalg.inv(sums.T @ sums / 150)

    theta = linear_gmm(data, weight(first))
    means = linear_moments(data, theta).mean(0)
    assert_allclose(fit.params, theta, rtol=1e-10)
    assert_allclose(fit.tests["J"].stat, 150 * means @ weight(first) @ means, rtol=1e-9)
    assert_allclose(fit.tests["JC"].stat, 150 * means @ weight(first - first.mean(0)) @ means, rtol=1e-9)


def iterate_plainly(sample):
    """Iterated GMM for the lognormal model by a root-finder; None if it does not settle."""
    x, z = sample.T
    alpha, weight, basis = 3.0, np.eye(2), np.stack([np.ones_like(z), z])

    def score(a):
        e = np.exp(-0.72 - a * (x + z) + 3 * z)
        return (basis @ (-(x + z) * e)) @ weight @ (basis @ (e - 1))

    for _ in range(400):
        step = -0.02 * np.sign(score(alpha))
        far = next(alpha + step * j for j in range(1, 999) if score(alpha + step * j) * step > 0)
        alpha, before = scipy.optimize.brentq(score, far - step, far, xtol=1e-13), alpha
        if abs(alpha - before) < 1e-9:
            return alpha
        f = basis * (np.exp(-0.72 - alpha * (x + z) + 3 * z) - 1)
        weight = np.linalg.inv(f @ f.T)
    return None


def test_iterated_finds_what_plain_iteration_finds_and_notices_cycles():
    samples = np.stack([lognormal_sample(seed, 100) for seed in range(400)])
    estimator = ej.Iterated(ej.Robust(center=False), np.eye(2))
    fits = jax.vmap(lambda x: ej.fit(lognormal, x, np.array([3.0]), estimator))(samples)
    plain = np.array([iterate_plainly(sample) for sample in samples], float)
    cycles = np.isnan(plain)
    assert cycles.any() and np.all(fits.status[cycles] == ej.Status.WEIGHTS_CYCLE)
    # Where there are several fixed points, the path decides which is found.
    assert np.mean(np.abs(fits.params[~cycles, 0] - plain[~cycles]) < 1e-6) > 0.99


@pytest.mark.parametrize(
    "estimator", [ej.Iterated(), ej.CUE(), *given("gel", lambda: [ej.KLIC()])], ids=lambda e: type(e).__name__
)
def test_invariance_to_mixing_moments_and_shuffling_rows(estimator):
    for seed in range(5):
        rng, data = np.random.default_rng(seed), poisson_sample(seed)
        order = rng.permutation(120)
        other = {k: v[order] for k, v in (data | {"z": data["z"] @ rng.normal(size=(4, 4))}).items()}
        a, b = (
            ej.fit(poisson, data, ZERO, estimator),
            ej.fit(poisson, other, rng.normal(0.4, 0.1, 2), estimator),
        )
        assert_allclose([*a.params, *a.se, a.overid.stat], [*b.params, *b.se, b.overid.stat], rtol=1e-7)


@pytest.mark.parametrize(
    "estimator",
    [ej.OneStep(), ej.Iterated(), ej.CUE(), *given("gel", lambda: [ej.KLIC()])],
    ids=lambda e: type(e).__name__,
)
def test_a_binding_bound_is_the_same_as_fixing(estimator):
    data = poisson_sample(4)
    with pytest.warns(ej.EstimationWarning, match=r"bound binds for theta\[1\]"):
        bounded = ej.fit(poisson, data, ZERO, estimator, bounds={1: (None, 0.35), 0: (-1, 1)})
    held = ej.fit(poisson, data, ZERO, estimator, fixed={"theta[1]": 0.35})
    assert_allclose(bounded.params, held.params, rtol=1e-8)
    assert (held.se[1], held.overid.df, held.free) == (0, 3, (True, False))
    slack = ej.fit(poisson, data, ZERO, estimator, bounds={"theta": (0, 5)})
    assert_allclose(slack.params, ej.fit(poisson, data, ZERO, estimator).params, rtol=1e-8)


@pytest.mark.parametrize(
    "estimator", [ej.CUE(), *given("gel", lambda: [ej.KLIC()])], ids=lambda e: type(e).__name__
)
def test_fixing_everything_evaluates_the_criterion(estimator):
    data, theta = poisson_sample(0), np.array([0.3, 0.5])
    fit = ej.fit(poisson, data, ZERO, estimator, fixed={"theta": theta})
    assert fit.overid.df == 4 and "fixed" in str(fit)
    assert_allclose(fit.overid.stat, ej.criterion(poisson, data, estimator)(theta), rtol=1e-9)


class Index(eqx.Module):
    slope: jax.Array
    rest: dict
    link: object


def test_any_pytree_of_parameters_in_the_users_order():
    def moments(p, row):
        return (row["y"] - p.link(p.rest["z"] + p.rest["a"][0, 0] + p.slope * row["x"])) * row["z"]

    data, start = poisson_sample(0), Index(0, {"z": 0.0, "a": np.zeros((1, 1))}, jnp.exp)
    fit, flat = ej.fit(moments, data, start, fixed={"rest": {"a": 0}}), ej.fit(poisson, data, ZERO)
    assert fit.names == ("slope", "rest.z", "rest.a[0,0]") == tuple(fit.to_frame().index)
    assert list(fit.params.rest) == ["z", "a"] and fit.se.rest["a"].shape == (1, 1)
    assert_allclose([fit.params.rest["z"], fit.params.slope], flat.params, rtol=1e-9)
    assert_allclose(fit.cov[:2, :2], flat.cov[::-1, ::-1], rtol=1e-8)


def test_many_parameters():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 30))
    data = {"x": x, "z": np.c_[x, rng.normal(size=(600, 4))], "y": x.sum(1) + rng.normal(size=600)}
    fit = ej.fit(linear, data, np.zeros(30))
    assert_allclose(fit.params, linear_gmm(data, np.linalg.inv(np.cov(fit.moments().T))), rtol=1e-8)


def test_a_recursive_model_recovers_its_truth():
    @ej.whole_sample
    def moving_average(p, y):
        shocks = jax.lax.scan(lambda last, now: (now - p["ma"] * last,) * 2, 0.0, y)[1]
        return {"first": shocks[2:] * shocks[1:-1], "second": shocks[2:] * shocks[:-2]}

    noise = np.random.default_rng(0).normal(size=4001)
    fit = ej.fit(moving_average, noise[1:] + 0.5 * noise[:-1], {"ma": 0.0})
    assert (fit.nobs, fit.moment_names) == (3998, ("first", "second"))
    assert abs(fit.params["ma"] - 0.5) < 3 * fit.se["ma"] < 0.06


def test_the_cues_assembled_expansion_is_the_derivatives_of_the_criterion():
    estimator = ej.CUE(ej.HAC(lags=2))
    assert_expands_the_criterion(estimator, lambda sample, theta: estimator.expand(sample, theta)[:3])
