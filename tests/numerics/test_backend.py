"""Formulas on the host against JAX and SciPy."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

from eulerjax.numerics import backend, derivatives, filters, linalg
from eulerjax.numerics.backend import xp
from eulerjax.numerics.distributions import chi2_tail


def formula(x):
    """Every rule of the host's differentiation."""
    series = xp.stack(
        [xp.sin(x[0] * np.arange(40.0)), xp.cos(x[1] + np.arange(40.0) ** 2), xp.exp(-x[2] * np.arange(40.0))]
    )
    wide = filters.symmetric_filter(series, x[0] / np.arange(1, 20) ** 2) + filters.moving_average_transpose(
        series[:, 2:], 1
    )
    short = filters.symmetric_filter(series, x[:2]) - backend.group_sums(series, np.arange(40) % 3, 40)
    gram = wide @ wide.T + xp.where(np.eye(3) > 0, xp.maximum(x, 0.4), 0.0)
    parts = [
        linalg.whitener(gram).ravel(),
        linalg.solve_general(gram + x[:, None], short[:, 5]),
        linalg.solve(gram, short[:, :2])[0].ravel(),
        linalg.least_squares(short[:1], wide)[0],
        filters.lagged_products(abs(short.mean(0)), 2),
        xp.log(xp.sqrt(linalg.diagonal(gram))) / x**3,
    ]
    return xp.concatenate(parts) @ np.linspace(1, 2, 27)


def test_derivatives_on_the_host_are_jaxs():
    x = np.array([0.3, 0.7, 0.2])
    expected = jax.jit(lambda x: (jax.grad(formula)(x), jax.jacfwd(jax.jacfwd(formula))(x)))(x)
    with backend.running_on(backend.Host()):
        found = derivatives.gradient(formula, x), derivatives.hessian(formula, x, 1)
        with pytest.raises(TypeError):
            derivatives.gradient(lambda x: np.tanh(x).sum(), x)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9)


def test_one_chi2_tail_is_scipys():
    for df in (1, 2, 3, 10, 51, 200):
        for x in (1e-12, 0.3, df, 4 * df + 20, 900.0):
            assert_allclose(chi2_tail(np.float64(x), df), scipy.special.chdtrc(df, x), rtol=1e-11)
