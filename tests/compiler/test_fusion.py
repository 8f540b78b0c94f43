"""The fused program against the plain one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import poisson, poisson_sample
from families import given
from jax import lax
from numpy.testing import assert_allclose

import eulerjax as ej
from eulerjax.compiler import fusion
from eulerjax.compiler.fusion.reader import ELEMENTWISE


def assert_same(function, *args):
    plain, fused = (jax.tree.leaves(jax.jit(f)(*args)) for f in (function, fusion.fused(function)))
    for a, b in zip(fused, plain, strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        assert_allclose(a, b, rtol=1e-11, atol=1e-11)


def random_program(seed):
    """Chains of reshapes, slices, products and sums over arrays of assorted shapes."""

    def program(*arrays):
        rng, pool = np.random.default_rng(seed), list(arrays)
        for _ in range(40):
            x, y = (pool[i] for i in rng.integers(len(pool), size=2))
            axis = int(rng.integers(x.ndim))
            widths = [(int(rng.integers(3)), 1) if i == axis else (0, 0) for i in range(x.ndim)]
            steps = [
                lambda x, y, axis, _: x.transpose(rng.permutation(x.ndim)),
                lambda x, y, axis, _: jnp.expand_dims(x, axis),
                lambda x, y, axis, _: x.reshape(-1, x.shape[-1]),
                lambda x, y, axis, _: x.reshape(x.shape[::-1]),
                lambda x, y, axis, _: x.squeeze(),
                lambda x, y, axis, _: x - x.mean(axis, keepdims=True) / 2,
                lambda x, y, axis, _: x.sum(axis) + y.sum(),
                lambda x, y, axis, _: lax.slice_in_dim(x, rng.integers(2), None, rng.integers(1, 3), axis),
                lambda x, y, axis, _: jnp.concatenate([x, jnp.ones_like(x), -x], axis),
                lambda x, y, axis, _: jnp.stack([x, x * x], axis),
                lambda x, y, axis, _: jnp.unstack(x, axis=axis)[-1],
                lambda x, y, axis, _: jnp.split(x, [1], axis)[1],
                lambda x, y, axis, widths: jnp.pad(x, widths, constant_values=y.ravel()[0]),
                lambda x, y, axis, _: jnp.tensordot(x, jnp.cos(x), (axis, axis)) / x.shape[axis],
                lambda x, y, axis, _: jnp.where(x > 0.1, jnp.tanh(x), 0.5),
                lambda x, y, axis, _: jnp.multiply.outer(x, y.ravel()[:2]),
                lambda x, y, axis, _: jax.grad(lambda v: jnp.sum(jnp.sin(v[..., :1]) * v))(x),
            ]
            step = steps[rng.integers(len(steps))]
            if x.size**2 / x.shape[axis] ** 2 < 1e5:
                result = step(x, y, axis, widths)
                pool += [result] if 0 < result.ndim < 5 and 0 < result.size < 9000 else []
        return pool

    return program


@pytest.mark.parametrize("seed", range(8))
def test_random_programs(seed):
    rng = np.random.default_rng(seed)
    assert_same(
        random_program(seed), *(rng.normal(size=s) for s in [(50,), (50, 3), (2, 50), (2, 25, 3), (3, 2)])
    )


def test_arguments_that_the_compiler_simplifies_away():
    def program(x, unused, key):
        constant = jnp.sort(jnp.arange(3.0))
        y = jnp.where(jnp.ones(3, bool), x, unused) + constant + jax.random.normal(key) + jnp.zeros(0).sum()
        for _ in range(8):
            y = jnp.sin(y) + jnp.concatenate([y, unused])[:3]
        return y

    assert_same(program, np.ones(3), np.zeros(3), jax.random.key(0))


def test_a_kernel_whose_smallest_result_is_constant_or_unused():
    def program(x, y, z):
        flag = jnp.where((y[0] > 0) & False, 6, 0)
        for _ in range(9):
            x = jnp.sin(x)
        return flag, jnp.where(False, jnp.sort(jnp.full(3, z[0] > 0)), jnp.sort(x))

    assert_same(program, *np.ones((3, 3)))
    assert_same(lambda *arrays: program(*arrays)[1], *np.ones((3, 3)))


def test_one_long_sum():
    assert_same(lambda key: jnp.exp(jax.random.normal(key, (5120,))).sum(), jax.random.key(0))


def test_every_elementwise_operation_inside_a_loop():
    unary = (
        "abs atan ceil cos erf erf_inv erfc exp exp2 expm1 floor is_finite log log1p logistic neg round rsqrt"
    )
    unary += " sign sin sqrt square tan tanh"
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"

    def terms(x, y):
        out = [getattr(lax, name)(x) for name in unary.split()]
        out += [getattr(lax, name)(x, y) for name in binary.split()]
        out += [lax.clamp(0.2, x, y), x**3, jnp.where((x > y) & ~(y > 0.5) | (x > 0.8) ^ (y < 0.1), x, 2)]
        return jnp.stack([jnp.sum(term.astype(float) * y) for term in out]) + jax.grad(lambda v: v * v)(
            x[0, 0]
        )

    def program(x, y):
        return lax.while_loop(
            lambda s: s[0] < 2, lambda s: (s[0] + 1, terms(x / (1 + s[0]), y)), (0, jnp.zeros(42))
        )

    x, y = np.random.default_rng(0).uniform(size=(2, 2, 40))
    assert all(name in str(jax.make_jaxpr(terms)(x, y)) for name in ELEMENTWISE)
    assert_same(program, x, y)


def test_operations_that_cannot_join_a_kernel_and_loops_that_never_run():
    def program(key, x):
        noise = jax.random.normal(key, x.shape)
        path = lax.scan(lambda a, b: (a / 2 + b,) * 2, jnp.zeros(2), noise)[1]

        def body(state):
            y = jnp.fft.irfft(jnp.fft.rfft(state[1], axis=0), axis=0) + jnp.sort(path, axis=0)
            return state[0] + 1, lax.cond(
                y.sum() > 0, jnp.cumsum, jnp.ravel, y @ jnp.linalg.inv(x.T @ x)
            ).reshape(x.shape)

        return [lax.while_loop(lambda s, n=n: s[0] < n, body, (0, x))[1] for n in (0, 3)]

    assert_same(program, jax.random.key(0), np.random.default_rng(0).normal(size=(60, 2)))


@pytest.mark.parametrize(
    ("estimator", "length"),
    [
        (ej.TwoStep(ej.HAC()), 120),
        (ej.Iterated(ej.HAC(lags=3)), 9000),
        (ej.CUE(ej.Cluster("id")), 120),
        *given("gel", lambda: [(ej.KLIC(2), 5000)]),
    ],
)
def test_fits_are_the_same_without_fusing(estimator, length, monkeypatch):
    monkeypatch.setenv("EULERJAX_ROUTE", "compiled")

    def run():
        fit = ej.fit(poisson, poisson_sample(0, length), np.zeros(2), estimator)
        return [*fit.params, *fit.se, *(test.stat for test in fit.tests.values())]

    fused = run()
    monkeypatch.setenv("EULERJAX_FUSE", "0")
    assert_allclose(fused, run(), rtol=1e-10)


def test_a_refusal_by_the_compiler_falls_back(monkeypatch):
    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr(fusion, "read", refuse)
    monkeypatch.delenv("EULERJAX_FUSE", raising=False)
    assert fusion.Fused(lambda x: x + 1)(np.ones(())) == 2


def test_printing_from_the_moment_function_still_prints(capfd):
    def moments(p, row):
        jax.debug.print("trying {}", p)
        return row - p

    assert_allclose(ej.fit(moments, np.arange(30.0), 0.0).params, 14.5)
    jax.effects_barrier()
    assert "trying" in capfd.readouterr().out
