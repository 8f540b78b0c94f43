"""Clustering in two ways."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import eulerjax as ej


def test_two_way_clustering_sums_over_pairs_that_share_a_label():
    rng = np.random.default_rng(0)
    a, b, f = rng.integers(15, size=90), rng.integers(12, size=90), rng.normal(size=(90, 2))
    u, related = f - f.mean(0), (a == a[:, None]) | (b == b[:, None])
    expected, covariance = u.T @ related @ u / 90, ej.Cluster(["a", "b"])
    assert_allclose(covariance(f, a, b), expected)
    assert_allclose(jax.jit(lambda a: covariance(f, a, b))(a), expected)
    fit = ej.fit(lambda p, row: row["f"] - p, {"a": a, "b": b, "f": f}, np.zeros(2), ej.CUE(covariance))
    assert_allclose(fit.cov, expected / 90)
    assert "clustered by a and by b" in fit._about.conventions


def test_two_way_refusals():
    with pytest.raises(TypeError, match=r"Cluster\(\['id', 'year'\]\)"):
        ej.Cluster("id", "year")
    for columns in ["id", "id"], ["a", "b", "c"], []:
        with pytest.raises(ValueError, match="two different"):
            ej.Cluster(columns)
