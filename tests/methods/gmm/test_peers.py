"""Answers computed by R's gmm 1.7 and by linearmodels 7.1 on the bundled data."""

import numpy as np
import pytest
from cases import PEERS, errors, fit_case
from numpy.testing import assert_allclose

import eulerjax as ej

GMM = {
    "crra_twostep_mds_centred": ej.TwoStep(),
    "crra_iterated_mds_uncentred": ej.Iterated(ej.Robust(center=False)),
    "crra_cue_mds_centred": ej.CUE(),
    "crra_twostep_bartlett_uncentred": ej.TwoStep(ej.HAC(lags=4, center=False)),
    "crra_twostep_qs_andrews_prewhite": ej.TwoStep(
        ej.HAC("quadratic-spectral", bandwidth="andrews", prewhiten=True)
    ),
    "crra_iterated_parzen_andrews": ej.Iterated(ej.HAC("parzen", bandwidth="andrews")),
    "crra_cue_bartlett": ej.CUE(ej.HAC(bandwidth=5)),
    "cara_iterated_nw94": ej.Iterated(ej.HAC()),
}


@pytest.mark.parametrize("name", GMM)
def test_gmm(name):
    fit, case = fit_case(name, GMM[name]), PEERS[name]
    rtol, extra = case["rtol"], case.get("intermediate", {})
    assert (fit.nobs, fit.overid.df) == (case["T"], case["stats"]["df"])
    assert_allclose(fit.estimate, case["params"], rtol=rtol["params"])
    assert_allclose(list(fit.se.values()), case["se"], rtol=rtol["se"])
    assert_allclose(fit.overid.stat, case["stats"]["J"], rtol=rtol["stats"])
    assert_allclose(fit.overid.pvalue, case["stats"]["p_J"], rtol=10 * rtol["stats"])
    if "first_step_params" in extra:
        assert_allclose(fit.details["first_step"], extra["first_step_params"], rtol=rtol["intermediate"])
    if "bw_weight" in extra:
        assert_allclose(fit.bandwidth, extra["bw_weight"], rtol=rtol["intermediate"])


@pytest.fixture(scope="module")
def eis():
    us = ej.datasets.us_quarterly()
    logs = us.assign(dc=400 * np.log(us.cg), r=400 * np.log(us.rf), dy=400 * np.log(us.yg))
    return ej.models.LinearIV("dc", "r", ["dc_lag2", "r_lag2", "dy_lag2"]), ej.with_lags(
        logs, ["dc", "r", "dy"], 2
    )


def test_two_stage_least_squares_and_sargan(eis):
    (model, data), case = eis, PEERS["linear_2sls"]
    fit = ej.fit(model, data, estimator=ej.OneStep(weight=model.two_stage_weight(data)))
    assert_allclose(fit.estimate, case["params"], rtol=1e-9)
    assert_allclose(fit.overid.stat / np.mean(fit.moments()[:, 0] ** 2), case["stats"]["J"], rtol=1e-9)


@pytest.mark.parametrize(
    ("kernel", "bandwidth", "variant"),
    [("bartlett", 5, None), ("parzen", 5, 0), ("quadratic-spectral", 4, 1)],
)
def test_linear_two_step(eis, kernel, bandwidth, variant):
    (model, data), case = eis, PEERS["linear_twostep_bartlett"]
    expected = case | case["stats"] if variant is None else case["variants"][variant]
    covariance = ej.HAC(kernel, bandwidth=bandwidth, center=False)
    fit = ej.fit(model, data, estimator=ej.TwoStep(covariance, model.two_stage_weight(data)))
    assert_allclose(fit.estimate, expected["params"], rtol=1e-9)
    assert_allclose(fit.overid.stat, expected["J"], rtol=1e-9)
    assert_allclose(errors(ej.with_errors(fit, "sandwich")), expected["se"], rtol=1e-9)
