"""Models, samples and checks that several test files share."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eulerjax as ej
from eulerjax.core.posing import Options, pose
from eulerjax.data.table import read

PEERS = json.loads((Path(__file__).parent / "fixtures" / "peer_answers.json").read_text())
START = {"beta": 1.0, "gamma": 1.0}


def crra(p, row):
    error = p["beta"] * row["cg"] ** -p["gamma"] * row["rf"] - 1
    return error * jnp.array([1.0, 100 * (row["cg_lag1"] - 1), 100 * (row["rf_lag1"] - 1)])


def quarterly():
    return ej.with_lags(ej.datasets.us_quarterly(), ["cg", "rf"])


def cara(p, row):
    return (
        (jnp.exp(-p["alpha"] * row["dc"]) - 1) / p["alpha"] * jnp.array([1.0, row["dc_lag1"], row["dy_lag1"]])
    )


def monthly():
    levels = ej.datasets.us_monthly()
    changes = levels.assign(dc=levels.c.diff(), dy=levels.y.diff())
    return ej.with_lags(changes, ["dc", "dy"]).loc[:"1998-06"]


def lognormal(p, row):
    error = jnp.exp(-0.72 - p[0] * (row[0] + row[1]) + 3 * row[1]) - 1
    return jnp.array([error, row[1] * error])


def lognormal_sample(seed, length=250):
    return 0.4 * np.random.default_rng(seed).standard_normal((length, 2))


def poisson(p, row):
    return (row["y"] - jnp.exp(p[0] + p[1] * row["x"])) * row["z"]


def poisson_sample(seed, length=120):
    """Counts with log mean 0.3 + 0.5 x, four instruments and twenty clusters."""
    rng = np.random.default_rng(seed)
    z = np.c_[np.ones(length), rng.normal(size=(length, 3))]
    x = z[:, 1:].sum(axis=1) / 2 + rng.normal(size=length) / 2
    return {"y": 1.0 * rng.poisson(np.exp(0.3 + 0.5 * x)), "x": x, "z": z, "id": np.arange(length) % 20}


def linear(p, row):
    return (row["y"] - row["x"] @ p) * row["z"]


def linear_sample(seed, length=150, direct=0.0):
    """Heteroskedastic IV with coefficients (1, 2); `direct` makes one of the five instruments invalid."""
    rng = np.random.default_rng(seed)
    z = np.c_[np.ones(length), rng.normal(size=(length, 4))]
    shock = rng.normal(size=length) * (0.5 + np.abs(z[:, 1]))
    x = np.c_[np.ones(length), z[:, 1:].sum(axis=1) / 2 + shock / 2 + rng.normal(size=length)]
    return {"y": x @ [1.0, 2.0] + shock + direct * z[:, 2], "x": x, "z": z, "id": np.arange(length) % 30}


def name(estimator):
    return estimator.describe()[0]


def failure(*args, **options):
    with pytest.raises(ej.EstimationError) as caught:
        ej.fit(*args, **options)
    fit = caught.value.fit
    assert not fit.converged
    assert np.isnan([*fit.estimate, *fit.cov.ravel(), fit.overid.stat, fit.overid.pvalue]).all()
    assert "FAILED" in str(fit)
    return fit.status, str(caught.value)


def transformed(matrix, offset=(0.0, 0.0, 0.0), units=(1.0, 1.0)):
    """One program for many faults, since the arrays that a function closes over compile nothing."""
    matrix, offset, units = (np.array(x, float) for x in (matrix, offset, units))

    def moments(p, row):
        f = crra({"beta": p["beta"] * units[0], "gamma": p["gamma"] * units[1]}, row)
        return matrix @ f + offset

    return moments


def fit_case(name, estimator):
    if name.startswith("cara"):
        return ej.fit(cara, monthly(), {"alpha": 5.0}, estimator)
    return ej.fit(crra, quarterly(), START, estimator)


def errors(fit):
    return np.sqrt(np.diag(fit.cov))


def assert_expands_the_criterion(estimator, expansion):
    """`expansion(sample, theta)` gives half of the criterion, of its gradient and of its Hessian."""
    data, theta = poisson_sample(0), jnp.array([0.25, 0.55])
    sample = pose(poisson, read(data), theta, estimator, Options())[0].sample
    criterion = ej.criterion(poisson, data, estimator)
    exact = jax.jit(lambda t: (criterion(t), jax.grad(criterion)(t), jax.hessian(criterion)(t)))(theta)
    for half, whole in zip(jax.jit(lambda: expansion(sample, theta))(), exact, strict=True):
        assert_allclose(2 * half, whole, rtol=1e-8)
