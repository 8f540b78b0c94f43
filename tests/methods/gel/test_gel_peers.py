"""Answers computed by R's gmm 1.7 on the bundled data."""

import jax
import numpy as np
import pytest
from cases import PEERS, cara, errors, fit_case, monthly
from numpy.testing import assert_allclose

import eulerjax as ej


@pytest.mark.parametrize("kind", ["et", "el", "etel"])
def test_gel(kind):
    fit, case = fit_case("crra", ej.GEL(kind)), PEERS[f"crra_{kind}"]
    rtol, extra = case["rtol"], case["intermediate"]
    assert_allclose(fit.estimate, case["params"], rtol=rtol["params"])
    assert_allclose(errors(fit), case["se"], rtol=rtol["se"])
    # R's statistic for exponential tilting is 2T(1 - M).
    stat = -402 * np.expm1(-fit.overid.stat / 402) if kind == "et" else fit.overid.stat
    assert_allclose(stat, case["stats"]["LR"], rtol=rtol["stats"])
    assert_allclose(fit.multipliers, extra["lambda"], rtol=rtol["intermediate"])
    assert_allclose(
        [fit.weights.min(), fit.weights.max()], [extra["p_min"], extra["p_max"]], rtol=rtol["intermediate"]
    )


def test_smoothed_klic():
    fit, case = fit_case("cara", ej.KLIC(smooth=2)), PEERS["cara_et_smoothed"]
    # R scales by (T - 2K)/(2K), and we by T/(2K + 1).
    theirs, ours = 468 / 4, 472 / 5
    assert (fit.nobs, len(fit.weights)) == (472, 468)
    assert_allclose(fit.estimate, case["params"], rtol=1e-6)
    assert_allclose(errors(fit) * np.sqrt(ours / theirs), case["se"], rtol=1e-6)
    assert_allclose(-2 * theirs * np.expm1(-fit.overid.stat / 2 / ours), case["stats"]["LR"], rtol=1e-6)
    assert_allclose(fit.multipliers, case["intermediate"]["lambda"], rtol=1e-5)


def test_another_window_through_whole_sample_moments():
    @ej.whole_sample
    def smoothed(p, data):
        f = jax.vmap(cara, (None, 0))(p, data)
        return sum(w * f[j : len(f) - 4 + j] for j, w in enumerate([1, 2, 3, 2, 1])) / 9

    fit, case = ej.fit(smoothed, monthly(), {"alpha": 5.0}, ej.KLIC()), PEERS["cara_et_smoothed_bartlett"]
    assert fit.nobs == len(fit.labels) == 468
    assert_allclose(fit.estimate, case["params"], rtol=1e-6)
    assert_allclose(errors(fit) * np.sqrt(4.5), case["se"], rtol=1e-5)
