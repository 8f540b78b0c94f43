"""Estimate Euler equations and other moment-condition models with JAX."""

import os
import sys

import jax
import lazy_loader

from eulerjax._moved import Finder as _Finder
from eulerjax._version import __version__ as __version__

if os.environ.get("JAX_ENABLE_X64", "true").lower() not in ("0", "false", "f", "no", "n", "off"):
    jax.config.update("jax_enable_x64", True)

sys.meta_path.append(_Finder())
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
