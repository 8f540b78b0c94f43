"""Elimination for the small matrices inside solver loops.

Under `vmap` a LAPACK call on a tiny matrix costs far more than these few fused operations
(`benchmarks/internals.py`). Without pivoting they are also blind to the units of each variable.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# A variable counts as dependent when the others explain all but this share of its variance.
DEPENDENCE = 1e-13
_UNROLLED = 4
_LAPACK = 24


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` for small vectors and matrices, in a form that fuses with its neighbours."""
    if a.size * (b.shape[1] if b.ndim > 1 else 1) > 4096:
        return a @ b
    return jnp.sum(a * b, axis=-1) if b.ndim == 1 else jnp.sum(a[..., None] * b, axis=-2)


def diagonal(a: Float[Array, "n p"]) -> Float[Array, " n"]:
    return jnp.sum(jnp.where(jnp.eye(a.shape[0], a.shape[1], dtype=bool), a, 0.0), axis=1)


def _eliminate(table: Float[Array, "n p"], above: bool) -> Float[Array, "n p"]:
    """Clear the leading square block below its diagonal, and if asked above it too."""
    n = len(table)
    rows = jnp.arange(n)[:, None]

    def clear(j: int, t: Float[Array, "n p"]) -> Float[Array, "n p"]:
        row = jax.lax.dynamic_index_in_dim(t, j, 0)
        column = jax.lax.dynamic_index_in_dim(t, j, 1)
        pivot = jax.lax.dynamic_index_in_dim(row, j, 1)
        return jnp.where((rows != j) if above else (rows > j), t - column / pivot * row, t)

    count = n if above and n > 1 else n - 1
    if n > _UNROLLED:
        return jax.lax.fori_loop(0, count, clear, table)
    for j in range(count):
        table = clear(j, table)
    return table


def solve(a: Float[Array, "n n"], b: Float[Array, "n p"]) -> tuple[Float[Array, "n p"], Bool[Array, ""]]:
    """a⁻¹b, and whether every pivot was positive: for symmetric `a`, positive definiteness."""
    table = _eliminate(jnp.concatenate([a, b], axis=1), above=True)
    pivots = diagonal(table)
    return table[:, len(a) :] / pivots[:, None], jnp.all(pivots > DEPENDENCE * jnp.abs(diagonal(a)))


@jax.custom_jvp
def whitener(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower-triangular R with R a R' = I, so that R'R = a⁻¹. NaN unless `a` is positive definite."""
    n = len(a)
    if n > _LAPACK:
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(a), jnp.eye(n), lower=True)
    table = _eliminate(jnp.concatenate([a, jnp.eye(n)], axis=1), above=False)
    return table[:, n:] * jax.lax.rsqrt(diagonal(table))[:, None]


@whitener.defjvp
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = whitener(*primals)
    n = len(root)
    lower = jnp.tri(n) - jnp.eye(n) / 2
    return root, -dot(lower * dot(dot(root, tangents[0]), root.T), root)


def is_regular(a: Float[Array, "n n"], root: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether `a`, with whitener `root`, is positive definite with no dependent variable."""
    return jnp.all(jnp.sum(root * root, axis=0) * diagonal(a) < 1 / DEPENDENCE)


def inverse(a: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Bool[Array, ""]]:
    """The inverse of a symmetric matrix, and whether it is safely positive definite."""
    root = whitener(a)
    return dot(root.T, root), is_regular(a, root)


def square_root(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """An R with R'R = a, for a positive semi-definite `a`; NaN for any other."""
    size = diagonal(a)
    scale = jnp.sqrt(jnp.where(size == 0, 1.0, size))
    values, vectors = jnp.linalg.eigh(a / scale / scale[:, None])
    return jnp.sqrt(jnp.where(values > -1e-10, jnp.maximum(values, 0), jnp.nan))[:, None] * vectors.T * scale


def solve_general(a: Float[Array, "n n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """a⁻¹b by pivoted LU, for a matrix whose rows and columns share their units, as a Hessian's do."""
    size = jax.lax.stop_gradient(jnp.abs(diagonal(a)))
    scale = jax.lax.rsqrt(jnp.where(size > 0, size, 1.0))
    return scale * jnp.linalg.solve(a * scale * scale[:, None], scale * b)
