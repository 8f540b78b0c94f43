"""Comparing a solve on the host with the compiled one."""

import os
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
from numpy.testing import assert_allclose

from eulerjax.compiler.routes import Routed
from eulerjax.core.problem import solve
from eulerjax.numerics.arrays import is_tracing
from eulerjax.numerics.backend import xp


def route(name):
    return mock.patch.dict(os.environ, EULERJAX_ROUTE=name)


def assert_agree(host, compiled):
    """Two answers have one status, estimates within 1e-4 of a standard error, and the same errors."""
    assert jax.tree.structure(host) == jax.tree.structure(compiled)
    for a, b in zip(jax.tree.leaves(host), jax.tree.leaves(compiled), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
    assert int(host.code) == int(compiled.code)
    if not host.code:
        ours, theirs = (np.sqrt(np.diag(answer.outcome.cov)) for answer in (host, compiled))
        scale = np.where(np.isnan(theirs), 1 + np.abs(compiled.estimate), theirs)
        gap = np.abs(np.subtract(host.estimate, compiled.estimate))
        assert np.all(gap <= 1e-4 * scale + 1e-13 * np.abs(compiled.estimate))
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-13)
        assert_allclose(host.last_stat, compiled.last_stat, rtol=1e-6, atol=1e-8)


@contextmanager
def both_routes():
    """Within this, every eager solve is made by both routes, and they must agree."""
    plain = Routed.__call__

    def call(self, *args, **options):
        if self is not solve or xp.host or is_tracing(args):
            return plain(self, *args, **options)
        with route("host"):
            host = plain(self, *args)
        with route("compiled"):
            assert_agree(host, plain(self, *args))
        return host

    with mock.patch.object(Routed, "__call__", call):
        yield
