import itertools
import sys

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats

import eulerjax as ej
from eulerjax.economies import LognormalReturns, MarkovChain, MarkovEndowment, tauchen_hussey

PRESETS = list(itertools.product(["annual", "monthly"], ["TS1", "TS2", "TNS1", "TNS2", "TNS3"]))
ANNUAL = MarkovEndowment.preset().chain


def test_tauchen_hussey_matches_a_three_variable_var():
    c, a = np.array([0.1, -0.2, 0.0]), np.array([[0.3, 0.1, 0.0], [-0.2, 0.1, 0.1], [0.0, 0.2, -0.3]])
    sigma = np.array([[1.0, 0.3, 0.1], [0.3, 0.8, -0.2], [0.1, -0.2, 1.2]])
    chain = tauchen_hussey(c, a, sigma, nodes=(7, 8, 7))
    pi, mean = chain.stationary, np.linalg.solve(np.eye(3) - a, c)
    gap, variance = chain.states - mean, scipy.linalg.solve_discrete_lyapunov(a, sigma)
    np.testing.assert_allclose(pi @ chain.states, mean, atol=1e-12)
    np.testing.assert_allclose(gap.T * pi @ gap, variance, atol=1e-3)
    np.testing.assert_allclose((chain.transition @ gap).T * pi @ gap, a @ variance, atol=1e-3)


@jax.jit
def errors(params, rows):
    return jax.vmap(ej.models.TimeNonseparable("cg", ["rm", "rf"]), (None, 0))(params, rows)


@pytest.mark.parametrize(("calibration", "preferences"), PRESETS)
def test_population_euler_errors_vanish(calibration, preferences):
    economy = MarkovEndowment.preset(calibration, preferences)
    prices, p, growth = economy.prices(), economy.chain.transition, np.exp(economy.chain.states[:, 0])
    i, j, k = np.indices((16, 16, 16)).reshape(3, -1)
    rows = {"cg_lag1": growth[i], "cg": growth[j], "cg_lead1": growth[k]}
    rows |= {"rm": prices.stock_return[i, j], "rf": prices.bond_return[i]}
    weighted = (p[i, j] * p[j, k])[:, None] * np.asarray(errors(economy.params, rows))
    assert np.abs(weighted.reshape(16, -1, 2).sum(axis=1)).max() < 1e-12


@pytest.mark.parametrize(
    ("preset", "stock", "bond", "ratio"),
    [
        (("annual", "TS1"), 1.05831, 1.05467, 29.317),
        (("annual", "TS2"), 1.07003, 1.01023, 24.656),
        (("annual", "TNS3"), 1.18447, 1.05771, 31.997),
        (("monthly", "TS1"), 1.00461, 1.00461, 305.330),
    ],
)
def test_mean_returns(preset, stock, bond, ratio):
    means = MarkovEndowment.preset(*preset).means()
    assert (round(means["rm"], 5), round(means["rf"], 5)) == pytest.approx((stock, bond), abs=1e-9)
    assert means["price_dividend"] == pytest.approx(ratio, abs=5e-4)


def test_log_utility_prices_the_endowment_in_closed_form():
    chain = MarkovChain(ANNUAL.states[:, [0, 0]], ANNUAL.transition)
    np.testing.assert_allclose(MarkovEndowment(chain, 0.95, 1.0).prices().price_dividend, 19.0, rtol=1e-12)


def test_prices_are_differentiable_and_nan_without_an_equilibrium():
    def premium(x):
        means = MarkovEndowment(ANNUAL, *x).means()
        return means["rm"] - means["rf"]

    x, slope = np.array([0.97, 2.0, -0.4]), jax.jit(jax.value_and_grad(premium))
    expected = [(premium(x + h) - premium(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(slope(x)[1], expected, rtol=1e-6)
    assert np.isnan(np.append(*slope(np.array([1.2, 1.0, 0.0])))).all()


@pytest.mark.parametrize(
    ("preferences", "message"),
    [
        ((1.2, 1.3, 0), "price is infinite"),
        ((0.97, 13.7, -2 / 3), "marginal utility is not positive"),
        ((0.97, 1.3, -0.95), "habit exceeds consumption"),
        ((-0.5, 1.3, 0), "beta must be positive"),
        ((0.97, np.nan, 0), "gamma must be one finite number"),
    ],
)
def test_preferences_without_an_equilibrium(preferences, message):
    with pytest.raises(ValueError, match=message):
        MarkovEndowment(ANNUAL, *preferences)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tauchen_hussey(0, 1.0, 1), "not stationary"),
        (lambda: tauchen_hussey([0, 0], np.eye(2) / 2, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: tauchen_hussey([0, 0], 0.5, 1), "shapes"),
        (lambda: MarkovChain([0, 1], [[0.5, 0.6], [0.5, 0.5]]), "Row 0"),
        (lambda: MarkovChain([0, 1], np.eye(2)), "several stationary"),
        (lambda: MarkovEndowment.preset("weekly"), "'annual', 'monthly'"),
        (lambda: ej.models.moment_set("M5"), "'M1', 'M2'"),
        (lambda: ej.models.TimeNonseparable("cg", "rf", "cg_lead1"), "cannot be an instrument"),
        (lambda: ej.fit(ej.models.TimeNonseparable("cg", "rf"), ej.datasets.us_quarterly()), "leads=1"),
        (lambda: LognormalReturns(2, [-1.2, 0.1], np.eye(3), np.zeros((2, 3))), "not stationary"),
        (lambda: LognormalReturns(2, [0, 0], np.eye(3), np.zeros((2, 3)), np.zeros((2, 3))), "3 with time"),
        (lambda: LognormalReturns.estimate(ej.datasets.us_monthly()), "'rm'"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_simulated_rows_satisfy_every_moment_set():
    economy, n = MarkovEndowment.preset("annual", "TNS2"), 100_000
    models = [ej.models.moment_set(name, separable=False) for name in ("M1", "M2", "M3", "M4")]

    @jax.jit
    def draw(key):
        rows = economy.simulate(key, n)
        return rows, [jax.vmap(model, (None, 0))(economy.params, rows) for model in models]

    rows, moments = jax.device_get(draw(jax.random.key(0)))
    assert [f.shape[1] for f in moments] == [len(model.moment_names) for model in models] == [3, 8, 4, 4]
    f = np.hstack(moments)
    # An MA(1) has at most twice the long-run variance of white noise.
    assert np.all(np.abs(f.mean(axis=0)) < 4 * np.sqrt(2 / n) * f.std(axis=0))
    assert abs(rows["rm"].mean() - economy.means()["rm"]) < 5 * rows["rm"].std() / np.sqrt(n)
    np.testing.assert_array_equal(rows["cg_lead1"][:-2], rows["cg_lag1"][2:])
    np.testing.assert_allclose(rows["dy"], rows["dg"] * rows["dp_lag1"], rtol=1e-12)


def test_nonseparable_error_nests_crra_and_has_no_trivial_root():
    row = {"cg_lag1": 1.01, "cg": 0.98, "cg_lead1": 1.03, "rf": 1.04}
    model = jax.jit(ej.models.TimeNonseparable("cg", "rf").residuals)
    assert model({"beta": 0.9, "gamma": 3.0, "theta": 0.0}, row)[0] == pytest.approx(
        0.9 * 0.98**-3 * 1.04 - 1
    )
    assert model({"beta": 1.1, "gamma": 0.0, "theta": -0.909}, row)[0] == pytest.approx(1.1 * 1.04 - 1)
    assert np.isnan(model({"beta": 0.9, "gamma": 2.0, "theta": -1.5}, row)[0])


def lognormal(averaged):
    impact = np.array([[4, 0, 0], [8, 40, 0], [0.5, 0.3, 2]]) / 1e3
    growth = np.array([[-3, 1, 1.5], [1, 0.5, -1], [0.5, 0, 0.3]])[: 2 + averaged] / 1e3
    overlap = np.array([[1, 10, 0], [-2, 0, 0.5]]) / 1e3 if averaged else None
    return LognormalReturns(3.0, [-0.7, 0.1], impact, growth, overlap)


def autocovariances(economy, count):
    """From the infinite moving average, by brute force."""
    padded = np.pad(economy.loadings, ((0, count + 300), (0, 0), (0, 0)))
    psi = scipy.signal.lfilter([1], [1, *economy.alpha], padded, axis=0)
    return np.array([np.einsum("tik,tjk->ij", psi[h : h + 300], psi[:300]) for h in range(count)])


def gross(economy, n, seed):
    shocks = np.random.default_rng(seed).normal(size=(n + 200, 3))
    c, alpha = economy.loadings, [1, *economy.alpha]
    y = [sum(scipy.signal.lfilter(c[:, i, k], alpha, shocks[:, k]) for k in range(3)) for i in range(3)]
    return dict(zip(("cg", "rm", "rf"), np.exp(y)[:, 200:], strict=True))


@pytest.mark.parametrize("averaged", [False, True])
def test_lognormal_euler_errors_are_unpredictable(averaged):
    predictable = np.array([[-3, 1, 0], [-3, 0, 1]]) @ autocovariances(lognormal(averaged), 6)
    assert np.abs(predictable[1 + averaged :]).max() < 1e-18
    assert np.abs(predictable[int(averaged)]).max() > 1e-5


def test_lognormal_samples_are_stationary_from_the_first_row():
    economy, n = lognormal(True), 40_000
    draw = jax.jit(lambda key: jax.vmap(lambda k: economy.simulate(k, 1))(jax.random.split(key, n)))
    rows = jax.device_get(draw(jax.random.key(1)))
    now, first = (np.hstack([rows[f"log_{c}{lag}"] for c in ("cg", "rm", "rf")]) for lag in ("", "_lag2"))
    expected = autocovariances(economy, 3)
    noise = np.sqrt(2 * np.outer(*[np.diag(expected[0])] * 2) / n)
    assert np.all(np.abs(first.T @ first / n - expected[0]) < 4 * noise)
    assert np.all(np.abs(now.T @ first / n - expected[2]) < 4 * noise)


LENGTH = 203  # One length, and no multiple of the filter's block.


@pytest.mark.parametrize("averaged", [False, True])
def test_likelihood_is_the_dense_normal_density(averaged):
    economy = lognormal(averaged)
    data, lags = gross(economy, LENGTH, 0), autocovariances(economy, LENGTH)
    gap = np.subtract.outer(np.arange(LENGTH), np.arange(LENGTH))
    blocks = np.where((gap >= 0)[..., None, None], lags[np.abs(gap)], lags[np.abs(gap)].swapaxes(2, 3))
    root = np.linalg.cholesky(blocks.swapaxes(1, 2).reshape(3 * LENGTH, -1))
    y = np.log(np.column_stack([*data.values()]))
    white = scipy.linalg.solve_triangular(root, (y - y.mean(axis=0)).ravel(), lower=True)
    expected = scipy.stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()
    assert economy.log_likelihood(data) == pytest.approx(expected, rel=1e-10)


def test_maximum_likelihood_recovers_the_truth():
    truth = lognormal(False)
    data = gross(truth, LENGTH, 1)
    fitted = LognormalReturns.estimate(data)
    ours, free = fitted.log_likelihood(data), LognormalReturns.unrestricted_log_likelihood(data, 2)
    # Two likelihood ratios: 15 parameters against the truth, and 11 restrictions.
    assert 0 < 2 * (ours - truth.log_likelihood(data)) < scipy.stats.chi2.isf(1e-3, 15)
    assert 0 < 2 * (free - ours) < scipy.stats.chi2.isf(1e-3, 11)


def test_french_returns():
    pytest.importorskip("linearmodels")
    returns = ej.datasets.french_monthly()
    assert returns.shape[1] == 11
    assert returns.index.freq == ej.datasets.us_monthly().index.freq
    assert returns.loc["1987-10", "market"] == pytest.approx(0.7736, abs=2e-3)


def test_french_returns_say_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "linearmodels.datasets", None)
    with pytest.raises(ModuleNotFoundError, match="pip install linearmodels"):
        ej.datasets.french_monthly()
