import jax
import numpy as np
import pytest
import scipy.stats

import eulerjax as ej
from eulerjax.economies import LifeCycle
from eulerjax.economies.consumption_rule import tauchen
from eulerjax.models import ExactEuler, LogLinearEuler
from eulerjax.replications.sre import errors, paper

# One size throughout, so that the economies share compiled code.
N, T = 500, 30


def panel(economy, seed=0):
    columns = economy.simulate(jax.random.key(seed), N, T)
    return {name: np.asarray(values).reshape(N, T) for name, values in columns.items()}


def test_without_risk_consumption_is_the_closed_form():
    beta, gross, gamma = 0.97, 1.05, 2.0
    economy = LifeCycle(gamma, beta, permanent_sd=0, transitory_sd=0, periods=70)
    growth, age = (beta * gross) ** (1 / gamma), np.arange(70)
    first = np.sum(gross**-age) / np.sum((growth / gross) ** age)
    np.testing.assert_allclose(panel(economy)["c"][0], first * growth ** age[20:50], rtol=1e-7)


@pytest.mark.parametrize("model", [1, 5, 6, 8])
def test_the_budget_balances_and_the_euler_equation_holds(model):
    economy = LifeCycle.preset(model, periods=70)
    p = panel(economy)
    cash = p["rf"][:, 1:] * p["assets"][:, :-1] + p["income"][:, 1:]
    np.testing.assert_allclose(cash, p["c"][:, 1:] + p["assets"][:, 1:], atol=1e-10)
    assert (p["assets"].min() > -1e-12) == (model in (6, 8))
    assert np.mean(p["income"] == 0) == pytest.approx(0.01 * (model == 6), abs=0.004)
    binds = np.abs(p["assets"][:, :-1]) < 1e-9
    free = p["error"][:, 1:][~binds]
    assert abs(free.mean() - 1) < 4 * free.std() / np.sqrt(free.size)
    if model == 8:
        assert p["error"][:, 1:][binds].mean() < 0.95
    assert 0 < economy.accuracy()["mean"] < 1e-4


def test_the_rates_chain_has_the_autoregressions_moments():
    values, transition = tauchen(0.6, 0.025, 41)
    shares = np.linalg.matrix_power(transition, 500)[0]
    assert shares @ values**2 == pytest.approx(0.025**2 / 0.64, rel=0.02)
    assert shares * values @ transition @ values / (shares @ values**2) == pytest.approx(0.6, abs=0.01)


def test_each_kind_of_household_has_its_own_risk():
    error = panel(LifeCycle.preset(12, periods=70))["error"]
    assert error[::2].std() == pytest.approx(paper.ERRORS[1][1], abs=0.004)
    assert error[1::2].std() == pytest.approx(paper.ERRORS[4][1], abs=0.007)


def test_table_2(monkeypatch):
    monkeypatch.setattr(paper, "ERRORS", {model: paper.ERRORS[model] for model in (2, 5, 8, 14)})
    assert errors.table(20, 0)[1] == [2, 14]


def test_table_2s_tests_tell_a_mixture_from_a_lognormal():
    rng = np.random.default_rng(0)
    sd = np.where(rng.random((1, 15_000)) < 0.5, 0.05, 0.2)
    draws = np.exp(sd * rng.normal(size=sd.shape) - sd**2 / 2)
    unit, lognormal, mixture = errors.pvalues(draws)
    assert unit > 0.001 and lognormal < 1e-6 and mixture > 0.05
    z = scipy.stats.zscore(np.log(draws[0]))
    assert lognormal[0] == pytest.approx(
        scipy.stats.kstest(z, "norm", method="asymp").pvalue, rel=1e-6, abs=0
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gamma": 0}, "gamma must lie"),
        ({"rate": 5}, "rate must lie"),
        ({"gamma": (2, 4), "rate": (0.01, 0.02, 0.03)}, "each kind"),
        ({"transitory": "normal", "transitory_sd": 0.3}, "negative"),
        ({"zero_income": 1}, "zero_income"),
        ({"rate_sd": 0.5}, "not positive"),
    ],
)
def test_bad_economies_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        LifeCycle(**arguments)


def test_a_panel_cannot_outlast_life():
    with pytest.raises(ValueError, match="only 70 periods"):
        LifeCycle(periods=70).simulate(jax.random.key(0), 5, 60)
    with pytest.raises(ValueError, match="1 to 14"):
        LifeCycle.preset(15)


def test_the_household_models_residuals():
    row = {"cg": 1.1, "rf": 1.03, "z": 2.0, "x": -1.0}
    g, r, z = np.log(1.1), np.log(1.03), np.array([1.0, 2.0, -1.0])
    exact = ExactEuler("cg", "rf", "z", controls="x")({"beta": 0.9, "gamma": 2.0, "delta_x": 0.1}, row)
    np.testing.assert_allclose(exact, np.expm1(np.log(0.9) - 2 * g + r - 0.1) * z)
    for order in (1, 2):
        model = LogLinearEuler("cg", "rf", "z", controls="x", order=order)
        expected = g - 0.01 - r / 4 + 0.1 - (order - 1) * 2 * g**2
        np.testing.assert_allclose(model({"alpha": 0.01, "eis": 0.25, "slope_x": 0.1}, row), expected * z)


def test_the_household_models_name_bad_data():
    data = {"cg": np.linspace(0.9, 1.1, 30), "rf": np.full(30, 1.02), "z": np.arange(30.0)}
    with pytest.raises(ValueError, match="interest rate in 'rf' is constant"):
        ej.fit(LogLinearEuler("cg", "rf", "z"), data)
    data["cg"][3] = 0
    with pytest.raises(ValueError, match="consumption is zero or negative"):
        ej.fit(ExactEuler("cg", "rf", "z"), data)
