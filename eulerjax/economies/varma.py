"""The Gaussian process α(L) y_t = C(L) ε_t, with a scalar α(L) = 1 + α₁L + α₂L² and standard normal ε_t."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

Alpha = Float[Array, "2"]
Loadings = Float[Array, "terms d d"]  # C₀, C₁, ...
# The filter takes this many periods at a time, since a step on tiny matrices is mostly overhead.
_BLOCK = 8


def state_space(alpha: Alpha, loadings: Loadings) -> tuple[Float[Array, "r r"], Float[Array, "r d d"]]:
    """F and R in s_t = F s_{t-1} + R ε_t. The state has r rows of d numbers, of which the first is y_t."""
    r = max(len(loadings), 2)
    companion = jnp.eye(r, k=1) - jnp.outer(jnp.pad(alpha, (0, r - 2)), np.eye(r)[0])
    return companion, jnp.pad(loadings, ((0, r - len(loadings)), (0, 0), (0, 0)))


def state_covariance(
    companion: Float[Array, "r r"], impact: Float[Array, "r d d"]
) -> Float[Array, "r*d r*d"]:
    """The stationary solution of P = F P F' + R R'."""
    r, d, _ = impact.shape
    shocks = jnp.einsum("iak,jbk->ijab", impact, impact).reshape(r * r, d * d)
    p = jnp.linalg.solve(np.eye(r * r) - jnp.kron(companion, companion), shocks)
    return p.reshape(r, r, d, d).transpose(0, 2, 1, 3).reshape(r * d, r * d)


def simulate(alpha: Alpha, loadings: Loadings, key: PRNGKeyArray, length: int) -> Float[Array, "length d"]:
    """A stationary path, with no burn-in."""
    terms, d, _ = loadings.shape
    first, rest = jax.random.split(key)
    # Scalar α(L) commutes with C(L), so y = C(L) x for d independent AR(2) series, whose start is known.
    rho = -alpha[0] / (1 + alpha[1])
    sd = ((1 - alpha[1] ** 2) * (1 - rho**2)) ** -0.5
    a, b = jax.random.normal(first, (2, d))
    start = (sd * (rho * a + jnp.sqrt(1 - rho**2) * b), sd * a)

    def step(past: tuple[Array, Array], shock: Array) -> tuple[tuple[Array, Array], Array]:
        x = shock - alpha[0] * past[0] - alpha[1] * past[1]
        return (x, past[0]), x

    x = jax.lax.scan(step, start, jax.random.normal(rest, (length + terms - 1, d)))[1]
    return jnp.sum(jnp.stack([x[terms - 1 - j :][:length] @ loadings[j].T for j in range(terms)]), axis=0)


def log_likelihood(alpha: Alpha, loadings: Loadings, y: Float[Array, "n d"]) -> Float[Array, ""]:
    """The exact log density of `y`, by the Kalman filter from the stationary state."""
    companion, impact = state_space(alpha, loadings)
    (n, d), r = y.shape, len(companion)
    powers = jax.lax.scan(lambda f, _: (companion @ f, f), jnp.eye(r), length=_BLOCK + 1)[1]
    # A block's observations, then its last state, from the state before the block and the shocks within it.
    from_state = jnp.kron(jnp.concatenate([powers[1:, 0], powers[-1]]), np.eye(d))
    gap = np.arange(_BLOCK)[:, None] - np.arange(_BLOCK)
    response = jnp.concatenate(
        [jnp.where((gap >= 0)[..., None], powers[np.abs(gap), 0], 0.0), powers[gap[-1]].transpose(1, 0, 2)]
    )
    from_shocks = jnp.einsum("itj,jak->iatk", response, impact).reshape(len(from_state), -1)
    noise, size = from_shocks @ from_shocks.T, _BLOCK * d

    def step(state: tuple[Array, Array], block: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        values, seen = block
        mean, cov = from_state @ state[0], from_state @ state[1] @ from_state.T + noise
        root = jnp.linalg.cholesky(jnp.where(seen[:, None] & seen, cov[:size, :size], np.eye(size)))
        sides = seen[:, None] * jnp.column_stack([values - mean[:size], cov[:size, size:]])
        white = jax.scipy.linalg.solve_triangular(root, sides, lower=True)
        surprise, gain = white[:, 0], white[:, 1:]
        updated = mean[size:] + surprise @ gain, cov[size:, size:] - gain.T @ gain
        return updated, jnp.sum(jnp.log(jnp.diag(root))) + surprise @ surprise / 2

    padded = jnp.pad(y, ((0, -n % _BLOCK), (0, 0))).reshape(-1, size)
    seen = (jnp.arange(padded.size) < n * d).reshape(padded.shape)
    terms = jax.lax.scan(step, (jnp.zeros(r * d), state_covariance(companion, impact)), (padded, seen))[1]
    return -jnp.sum(terms) - n * d / 2 * np.log(2 * np.pi)
