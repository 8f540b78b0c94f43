import gc
import os
from importlib.metadata import version

import matplotlib
import pytest

matplotlib.use("Agg")
# A fault in the fused path must fail a test, not fall back unseen.
os.environ.setdefault("EULERJAX_FUSE", "always")
# The tests' time is nearly all compilation. XLA_FLAGS="" runs them as users' code runs.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Thousands of kernels would exhaust the memory maps that a process may have."""
    yield
    import jax

    jax.clear_caches()
    gc.collect()
