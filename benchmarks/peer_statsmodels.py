"""One timed fit by statsmodels, with the arguments and the output of peer.R."""

import contextlib
import io
import sys
import time

import numpy as np
from statsmodels.sandbox.regression.gmm import GMM

data = np.fromfile(sys.argv[2]).reshape(-1, int(sys.argv[3]))


class Model(GMM):
    def momcond(self, params: np.ndarray) -> np.ndarray:
        return (self.endog * np.exp(-params[0] * self.exog[:, 0]) - 1)[:, None] * self.instrument

    def calc_weightmatrix(self, moms: np.ndarray, *_: object, **__: object) -> np.ndarray:
        # Its CUE ignores the centring option, and subtracts one mean from all the moments.
        return super().calc_weightmatrix(moms, wargs={"centered": False})

    def score(self, *args: np.ndarray) -> np.ndarray:
        # With one parameter statsmodels gives its optimiser a matrix.
        return np.ravel(super().score(*args))

    def score_cu(self, *args: np.ndarray) -> np.ndarray:
        return np.ravel(super().score_cu(*args))


seconds: list[float] = []
while len(seconds) < 20 and sum(seconds) < 1:
    begin = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        model = Model(data[:, 0], data[:, 1:2], data[:, 2:], k_moms=data.shape[1] - 2, k_params=1)
        fit = model.fit(
            np.array([0.8]), maxiter="cue" if sys.argv[1] == "CUE" else 100, wargs={"centered": False}
        )
        errors = fit.bse
    seconds.append(time.perf_counter() - begin)
print(fit.params[0], min(seconds))
