"""What is traced and compiled again, and what must be."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import START, crra, lognormal, lognormal_sample, quarterly
from families import given
from numpy.testing import assert_allclose

import eulerjax as ej

SCALE = 1.0


@pytest.mark.parametrize("name", ["host", "compiled"])
@pytest.mark.parametrize(
    "make", [ej.Iterated, *given("gel", lambda: [ej.KLIC]), lambda: ej.CUE(ej.HAC(lags=2))]
)
def test_a_second_fit_traces_one_row_and_compiles_nothing(make, name, compilations, monkeypatch):
    calls = []
    monkeypatch.setenv("EULERJAX_ROUTE", name)

    def moments(p, row):
        calls.append(1)
        return lognormal([p["alpha"]], [row["x"], row["z"]])

    def run(seed, start, first):
        frame = pd.DataFrame(lognormal_sample(seed, 211), pd.period_range(first, periods=211), ["x", "z"])
        fit = ej.fit(moments, frame, {"alpha": start}, make(), max_steps=50 + seed)
        return str(fit), fit.params, fit.se, fit.overid.pvalue, fit.to_frame()

    run(0, 3.0, "1960Q1")
    assert len(calls) == 1
    compilations.clear()
    run(1, 3, "1970Q1")
    assert len(calls) == 2 and not compilations


def test_a_new_lambda_compiles_nothing(compilations):
    x = lognormal_sample(0, 57)[:, 0]
    estimates = [
        ej.fit(lambda p, row, s=scale: row * s - p, x, 0.0).params for scale in np.array([[1.0], [2.0]])
    ]
    assert len(compilations) == 1
    assert_allclose(estimates, [x.mean(), 2 * x.mean()])


def test_a_changed_global_closure_or_array_is_seen(monkeypatch):
    x, settings, array = lognormal_sample(0, 57)[:, 0], {"shift": 0.0}, np.zeros(1)

    def moments(p, row):
        return SCALE * row + settings["shift"] + array[0] - p

    before = ej.fit(moments, x, 0.0)
    monkeypatch.setattr(sys.modules[__name__], "SCALE", 3.0)
    assert_allclose(ej.fit(moments, x, 0.0).params, 3 * x.mean())
    settings["shift"] = 1.0
    assert_allclose(ej.fit(moments, x, 0.0).params, 3 * x.mean() + 1)
    array[0] = 2.0
    assert_allclose(ej.fit(moments, x, 0.0).params, 3 * x.mean() + 3)
    expected = x - x.mean()
    x[:] = 0
    assert_allclose(before.moments()[:, 0], expected, atol=1e-12)


def test_a_change_outside_python_is_seen(monkeypatch, tmp_path):
    x, file = lognormal_sample(0, 57)[:, 0], tmp_path / "scale"
    functions = [
        lambda p, row: row - p * float(os.environ["K"]),
        lambda p, row: row - p * float(file.read_text()),
    ]

    def experiment(key):
        return jax.random.normal(key) * 0 + float(os.environ["K"])

    for k in (1, 2):
        monkeypatch.setenv("K", str(k))
        file.write_text(str(k))
        assert_allclose([ej.fit(f, x, 0.0).params for f in functions], x.mean() / k)
        assert_allclose(ej.monte_carlo(experiment, 2, progress=False).results, k)


def test_a_custom_derivative_is_known_by_what_it_computes(compilations):
    x, counts = lognormal_sample(0, 57)[:, 0], []
    for slope in (1.0, 1.0, 1.25):
        same = jax.custom_jvp(lambda p: p)
        same.defjvps(lambda tangent, *_, slope=slope: slope * tangent)
        fit = ej.fit(lambda p, row, same=same: row - same(p), x, 0.0)
        assert_allclose(fit.se, x.std() / np.sqrt(57) / slope)
        counts.append(len(compilations))
    assert counts[0] == counts[1] < counts[2]


class Helper:
    def __init__(self):
        self.scale = SCALE


@jax.custom_jvp
def custom(x):
    return SCALE * x


custom.defjvps(lambda tangent, *_: SCALE * tangent)


def by_import(p, row):
    import test_tracing as settings

    return settings.SCALE * row - p


def by_attribute(p, row):
    return by_attribute.scale * row - p


@pytest.mark.parametrize(
    "moments",
    [lambda p, row: Helper().scale * row - p, lambda p, row: custom(row) - p, by_import, by_attribute],
)
def test_a_change_is_seen_however_it_is_reached(moments, monkeypatch):
    x = lognormal_sample(0, 57)[:, 0]
    for scale in 1.0, 3.0:
        monkeypatch.setattr(sys.modules[__name__], "SCALE", scale)
        by_attribute.scale = scale
        assert_allclose(ej.fit(moments, x, 0.0).params, scale * x.mean())


def test_jit_gives_the_eager_fit_and_never_raises():
    data = quarterly()
    fit = jax.jit(lambda start, steps: ej.fit(crra, data, start, max_steps=steps))
    assert str(fit(START, 50)).splitlines()[:8] == str(ej.fit(crra, data, START)).splitlines()[:8]
    assert fit(START, 1).status == ej.Status.NOT_CONVERGED


def test_the_summary_and_its_html():
    names = {"<b>β</b>": 1.0, "a&$x$": 1.0}

    def moments(p, row):
        return crra(dict(zip(["gamma", "beta"], (p[name] for name in names), strict=True)), row)

    fit = ej.fit(moments, quarterly(), names, ej.TwoStep(ej.HAC(lags=4, center=False)))
    text = " ".join(str(fit).split())
    for part in (
        "Bartlett kernel, not centred",
        "bandwidth 5",
        "1959Q3 to 2009Q3",
        "0.667230",
        "JC",
        "Condition",
    ):
        assert part in text
    assert text.index("<b>") < text.index("a&")
    assert "&lt;b&gt;β" in fit._repr_html_() and "<b>" not in fit._repr_html_()
    row = fit.to_frame(level=0.9).iloc[0]
    assert_allclose(row.high - row.estimate, 1.6448536 * row.se)
    assert isinstance(fit.params["a&$x$"], jnp.ndarray)


@pytest.mark.parametrize(("setting", "enabled"), [({}, True), ({"JAX_ENABLE_X64": "0"}, False)])
def test_the_import_is_light(setting, enabled):
    code = (
        "import sys, jax, eulerjax\n"
        "eulerjax.fit, eulerjax.Iterated, eulerjax.restriction_test, eulerjax.with_lags\n"
        "print(jax.config.jax_enable_x64, jax.config.jax_compilation_cache_dir,"
        " jax._src.xla_bridge.backends_are_initialized(),"
        " [m for m in ('pandas', 'matplotlib', 'dask', 'optax',"
        " 'equinox', 'scipy.special') if m in sys.modules])"
    )
    env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | setting
    output = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True, check=True)
    assert output.stdout.strip() == f"{enabled} None False []"
