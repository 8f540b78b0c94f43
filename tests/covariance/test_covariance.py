"""The covariances against their definitions, written out with a T×T matrix."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eulerjax as ej


def spectral(x):
    z = 6 * np.pi * np.maximum(x, 1e-3) / 5
    return np.where(x == 0, 1, 3 * (np.sin(z) / z - np.cos(z)) / z**2)


WINDOWS = {
    "bartlett": lambda x: np.clip(1 - x, 0, None),
    "parzen": lambda x: np.where(x < 0.5, 1 - 6 * x**2 * (1 - x), 2 * np.clip(1 - x, 0, None) ** 3),
    "quadratic-spectral": spectral,
    "tukey-hanning": lambda x: (x < 1) * np.cos(np.pi * x / 2) ** 2,
    "truncated": lambda x: 1.0 * (x < 1),
}


def series(seed, length=90):
    noise = np.random.default_rng(seed).normal(size=(length + 2, 3))
    return 0.3 + noise[2:] + 0.6 * noise[1:-1] + 0.3 * noise[:-2, ::-1]


def long_run(u, kernel, bandwidth, count):
    lags = np.abs(np.subtract.outer(*[np.arange(len(u))] * 2))
    return u.T @ WINDOWS[kernel](lags / bandwidth) @ u / count


@pytest.mark.parametrize("kernel", WINDOWS)
@pytest.mark.parametrize(("bandwidth", "center"), [(4, True), (2.5, False), (40, True), (500, False)])
def test_kernels(kernel, bandwidth, center):
    f = series(0)
    expected = long_run(f - center * f.mean(0), kernel, bandwidth, 90)
    assert_allclose(ej.HAC(kernel, bandwidth=bandwidth, center=center)(f), expected, rtol=1e-9)


def test_no_lags_is_robust_and_so_is_a_cluster_for_each_row():
    f = series(1)
    for s in ej.Robust()(f), ej.HAC(lags=0)(f), ej.Cluster("id")(f, np.arange(90)):
        assert_allclose(s, np.cov(f.T, bias=True))


def test_clusters_with_text_labels():
    f, labels = series(2), np.random.default_rng(0).choice(list("abcdefg"), 90)
    assert_allclose(ej.Cluster("id", center=False)(f, labels), f.T @ (labels == labels[:, None]) @ f / 90)


def test_prewhitening():
    u = series(3) - series(3).mean(0)
    slope = np.linalg.lstsq(u[:-1], u[1:])[0]
    colour = np.linalg.inv(np.eye(3) - slope.T)
    expected = colour @ long_run(u[1:] - u[:-1] @ slope, "parzen", 3, 90) @ colour.T
    assert_allclose(ej.HAC("parzen", lags=2, prewhiten=True)(series(3)), expected)


@pytest.mark.parametrize("rule", ["andrews", "newey-west"])
def test_rules_under_vmap(rule):
    batch, hac = np.stack([series(seed) for seed in range(3)]), ej.HAC(bandwidth=rule)
    for f, s, bandwidth in zip(batch, jax.vmap(hac)(batch), jax.vmap(hac.bandwidth)(batch), strict=True):
        assert_allclose(s, long_run(f - f.mean(0), "bartlett", float(bandwidth), 90))


def test_andrews_rule_for_an_autoregression():
    x = np.zeros(50_000)
    for t, shock in enumerate(np.random.default_rng(0).normal(size=49_999)):
        x[t + 1] = 0.5 * x[t] + shock
    hac = ej.HAC(bandwidth="andrews")
    assert_allclose(hac.bandwidth(x), 1.1447 * (50_000 / 0.75**2) ** (1 / 3), rtol=0.02)
    assert_allclose(hac(x), 4, rtol=0.1)


def test_traced_bandwidths_and_labels():
    f = series(4)
    batch = jax.vmap(lambda lags: ej.HAC(lags=lags)(f))(np.array([0, 3]))
    assert_allclose(batch, [ej.HAC(lags=0)(f), ej.HAC(lags=3)(f)], atol=1e-13)
    labels = np.stack([np.arange(90) % 7 * 1000, -(np.arange(90) // 9)])
    assert_allclose(
        jax.vmap(lambda g: ej.Cluster("g")(f, g))(labels), [ej.Cluster("g")(f, g) for g in labels]
    )


def test_bad_matrices():
    with pytest.raises(ValueError, match="Moment 1 is nan in row 1"):
        ej.Robust()([[0, 1], [2, np.nan]])
    with pytest.raises(TypeError, match="cluster labels"):
        ej.Cluster("id")(series(0))
