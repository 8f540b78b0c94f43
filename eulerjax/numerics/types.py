"""The array type of annotations."""

from typing import TYPE_CHECKING

import jax
import numpy as np

if TYPE_CHECKING:
    # A formula runs on either kind of array.
    Array = jax.Array | np.ndarray
else:
    Array = jax.Array
