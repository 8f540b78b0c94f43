"""The route that compiles no solver: what it compiles, and that it gives the compiled route's numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
from cases import START, crra, lognormal, lognormal_sample, poisson, poisson_sample, quarterly
from families import given, needs
from numpy.testing import assert_allclose
from routes import both_routes, route

import eulerjax as ej
from eulerjax.compiler.routes import Costs
from eulerjax.core.evaluation import BLOCK
from eulerjax.core.problem import Problem

KERNELS = ["bartlett", "parzen", "quadratic-spectral", "tukey-hanning", "truncated"]


@pytest.fixture(autouse=True)
def chosen_freely(monkeypatch):
    monkeypatch.delenv("EULERJAX_ROUTE", raising=False)


def test_a_days_work_on_one_model_compiles_one_piece(compilations):
    def model(p, row):
        return crra(p, row) * 1.25

    data = quarterly()
    fit = ej.fit(model, data, START, ej.Iterated(ej.HAC(lags=4)))
    assert compilations == ["jit(piece)"]
    covariances = [ej.HAC(kernel, lags=3) for kernel in KERNELS[:4]]
    covariances += [ej.HAC(), ej.HAC(bandwidth="andrews", prewhiten=True), ej.MovingAverage(1), ej.Robust()]
    estimators = [make(c) for make in (ej.OneStep, ej.TwoStep, ej.Iterated) for c in covariances]
    estimators += [ej.CUE(), ej.CUE(ej.HAC())]
    estimators += given("gel", lambda: [ej.KLIC(1), ej.GEL("el"), ej.GEL("etel")])
    for estimator in estimators:
        assert "estimate" in str(ej.fit(model, data, START, estimator, throw=False))
    rows = data.dropna().reset_index(drop=True)[["cg", "rf", "cg_lag1", "rf_lag1"]]
    for length in (60, 150, 700):
        ej.fit(model, pd.concat([rows] * 4, ignore_index=True)[:length], START, ej.TwoStep())
    ej.fit(
        model, data, {"beta": 0.9, "gamma": 3}, bounds={"gamma": (-5, 20)}, fixed={"beta": 1.001}
    ).moments()
    for method in ("wald", "distance", "S", "K", "CLR"):
        ej.restriction_test(fit, {"gamma": 1.0}, method)
    for kind in ("sandwich", "windmeijer", "misspecification"):
        str(ej.with_errors(fit, kind))
    str(ej.confidence_set(fit, "gamma", points=40)), str(ej.profile(fit, "gamma", within=(-2, 4), points=20))
    str(ej.multistart(fit, 4)), ej.influence(fit), ej.sensitivity(fit, exact=True), ej.difference_in_j(fit, 2)
    assert compilations == ["jit(piece)"]


@needs("panel")
def test_ready_models_and_panels_compile_one_piece_each(compilations):
    rng, data = np.random.default_rng(0), quarterly()
    for estimator in (ej.Iterated(ej.HAC(lags=2)), *given("gel", lambda: [ej.KLIC()])):
        str(ej.fit(ej.models.CRRA("cg", "rf", ["cg_lag1", "rf_lag1"]), data, estimator=estimator))
    for rows in (90, 400):
        panel = {"t": np.arange(rows) % 9, "x": rng.normal(size=rows), "z": rng.normal(size=rows)}
        fit = ej.fit(lambda p, r: (r["x"] - p) * jnp.array([1, r["z"]]), panel, 0.0, ej.FixedT("t"))
        ej.restriction_test(fit, {"theta": 0.1}, "S")
    assert "95% S set" in str(fit)
    assert compilations.count("jit(piece)") == len(compilations) <= 2


def test_a_loop_and_a_large_problem_move_up_to_the_compiled_solver(compilations):
    def moments(p, row):
        return 0.75 * row - p

    x = lognormal_sample(0, 31)[:, 0]
    estimates = [ej.fit(moments, x + i, 0.0, ej.OneStep()).params for i in range(70)]
    assert compilations == ["jit(piece)", "jit(solve)"]
    assert_allclose(estimates, 0.75 * (x.mean() + np.arange(70)))
    assert_allclose(ej.fit(moments, np.arange(1e6), 0.0, ej.OneStep()).params, 0.75 * 499_999.5)
    assert compilations[2:] == ["jit(solve)"]


def test_a_long_search_gives_up_the_host(compilations, monkeypatch):
    monkeypatch.setattr(Problem, "costs", Costs(0.0, 0.004))
    fit = ej.fit(lambda p, row: 0.6 * jnp.exp(p) - row, np.arange(1.0, 40), -3.0, ej.OneStep())
    assert compilations == ["jit(piece)", "jit(solve)"]
    assert_allclose(fit.params, np.log(20 / 0.6))


def test_an_unknown_route_is_refused():
    with route("quick"), pytest.raises(ValueError, match="EULERJAX_ROUTE must be one of"):
        ej.fit(crra, quarterly(), START)


@pytest.mark.filterwarnings("ignore:A bound binds")
@pytest.mark.parametrize("seed", [*range(4), *given("gel", lambda: [4, 5, 6]), *given("panel", lambda: [7])])
def test_the_routes_agree(seed):
    rng = np.random.default_rng(seed)
    covariances = [
        ej.Robust(center=False),
        ej.Cluster("id"),
        ej.HAC(str(rng.choice(KERNELS[:3])), bandwidth=rng.uniform(1, 30)),
        ej.HAC(bandwidth=str(rng.choice(["andrews", "newey-west"])), prewhiten=bool(rng.integers(2))),
    ]
    estimators = [make(covariances[(seed + i) % 4]) for i, make in enumerate([ej.OneStep, ej.TwoStep])]
    estimators += [make(covariances[rng.integers(4)]) for make in (ej.Iterated, ej.CUE)]
    smooth, index = int(rng.integers(3)), rng.uniform(-1, 0)
    others = [lambda: ej.KLIC(smooth), lambda: ej.GEL(index), lambda: ej.GEL("etel"), lambda: ej.FixedT("id")]
    estimator = estimators[seed] if seed < 4 else others[seed - 4]()
    length = int(rng.choice([BLOCK - 1, BLOCK, BLOCK + 1, rng.integers(60, 3 * BLOCK)]))
    with both_routes():
        # Bounds, starts and data are arguments of the compiled solver, so these share one.
        for _ in range(12):
            low, start = rng.uniform(0.2, 0.6), np.array([rng.normal(), rng.uniform(0.6, 1.5)])
            data = poisson_sample(int(rng.integers(1000)), length)
            ej.fit(poisson, data, start, estimator, bounds={1: (low, None)}, throw=False)


@pytest.mark.parametrize("length", [5, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK + 7])
def test_padding_changes_no_number_and_no_row(length):
    x = np.random.default_rng(length).normal(size=length)
    x[-1] = 50  # the row that is repeated
    fit = ej.fit(lambda p, row: row - p, x, 0.0, ej.Iterated(ej.HAC(lags=1)))
    u = x - x.mean()
    assert fit.nobs == len(fit.moments()) == len(ej.influence(fit)) == length
    assert_allclose([fit.params, fit.se], [x.mean(), np.sqrt(u @ u + u[1:] @ u[:-1]) / length])
    with pytest.raises(
        ej.EstimationError, match=f"in 1 of {length} rows; the first is nan in row {length - 1} "
    ):
        ej.fit(lambda p, row: jnp.log(20 - row) - p, x, 0.0)


def test_an_infinite_slope_in_a_fixed_parameter_does_no_harm():
    x = lognormal_sample(0)[:, 0]
    for power in (0.5, 1.5):
        fit = ej.fit(lambda p, row, a=power: row - p["m"] - p["v"] ** a, x, {"m": 0, "v": 1}, fixed={"v": 0})
        assert_allclose(fit.params["m"], x.mean())


def test_a_users_own_covariance_is_compiled():
    class Doubled(ej.Robust):
        def spread(self, x, groups):
            return jnp.multiply(2, x)

    plain, doubled = (
        ej.fit(lognormal, lognormal_sample(0), np.array([3.0]), ej.CUE(c)) for c in (ej.Robust(), Doubled())
    )
    assert_allclose(doubled.cov, 2 * plain.cov, rtol=1e-6)


def test_a_fixed_parameter_needs_no_derivative():
    def moments(p, row):
        return row[0] - p["a"] - jax.scipy.special.betainc(p["nu"], 0.5, row[1])

    x = np.random.default_rng(0).uniform(size=(50, 2))
    fit = ej.fit(moments, x, {"a": 0.0, "nu": 2.0}, fixed={"nu": 2.0})
    assert_allclose(fit.params["a"], np.mean(x[:, 0] - scipy.special.betainc(2, 0.5, x[:, 1])))


@pytest.mark.parametrize(
    "covariance",
    [ej.Robust(), ej.Cluster("id"), ej.HAC(lags=3), ej.HAC(lags=30), ej.HAC(), ej.MovingAverage(1)],
)
def test_no_parameter_need_be_free(covariance):
    data, null = poisson_sample(0), {0: 0.3, 1: 0.5}
    fit = ej.fit(poisson, data, np.zeros(2), ej.CUE(covariance), throw=False)
    f = np.asarray(fit.moments(null))
    expected = (
        120 * f.mean(0) @ np.linalg.solve(covariance(f, *map(data.get, covariance.group_columns)), f.mean(0))
    )
    assert_allclose(ej.restriction_test(fit, null, "S").stat, expected)
    assert not np.any(ej.influence(ej.fit(poisson, data, np.zeros(2), ej.CUE(covariance), fixed=null)))
