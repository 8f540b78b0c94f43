import json
import math

import jax
import numpy as np
import pytest

import eulerjax as ej
from eulerjax import cli
from eulerjax.economies import LognormalGrowth
from eulerjax.replications import klic
from eulerjax.replications.klic import applications, paper, simulation
from eulerjax.report.cells import Cell, Report, Table, compare, mean_se, share_se


def test_economy_is_stationary_and_its_moments_hold():
    economy, n = LognormalGrowth(0.6), 200_000
    sample = jax.vmap(lambda key: economy.simulate(key, 2))(jax.random.split(jax.random.key(0), n))
    expected = 0.16 * np.kron(np.eye(2), [[1, 0.6], [0.6, 1]])
    np.testing.assert_allclose(np.cov(np.hstack([*sample.values()]).T), expected, atol=0.003)
    row = {name: column[:, 0] for name, column in sample.items()}
    # Under the alternative, E exp(z) = exp(0.08) and E z exp(z) = 0.16 exp(0.08).
    false = LognormalGrowth(0.6, misspecification=1.0)
    for model, truth in ((economy, [0, 0]), (false, [math.expm1(0.08), 0.16 * math.exp(0.08)])):
        f = np.asarray(model.moments({"alpha": 3.0}, row))
        assert np.all(abs(f.mean(axis=1) - np.array(truth)) < 4 * f.std(axis=1) / n**0.5)


def test_the_papers_mse_is_its_squared_bias():
    rows = [row for table in paper.ESTIMATORS.values() for row in table.values()]
    assert len(rows) == 64
    assert all(abs(bias**2 - mse) < 1e-4 for bias, mse, *_ in rows)


def test_tolerances():
    assert share_se(0.05, 10_000, 0.05, 10_000) == pytest.approx(math.sqrt(2 * 0.05 * 0.95) / 100)
    assert mean_se(0.03, 1000, 8000) == pytest.approx(0.03 * math.sqrt(9 / 8))
    verdicts = [compare("r", "c", 1.0, ours, 0.1, digits=1).verdict for ours in (1.44, 0.54, math.nan)]
    assert verdicts == ["agrees", "differs", "differs"]
    assert compare("r", "c", 1.0, 1.0, math.nan).verdict == "not comparable"


@pytest.fixture(scope="module")
def report():
    """The whole report, with one real experiment standing in for all, since each one compiles."""
    studies = {key[1]: study for key, study in simulation.studies("iid", 250, [0], 2000, 0).items()}
    null = {(design, *key): studies[key[0]] for design, rows in paper.ESTIMATORS.items() for key in rows}
    alternative = {key: study for key, study in null.items() if key[0] == "dependent"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simulation, "run", lambda reps, seed: (null, alternative))
        patch.setattr(simulation, "starts_inside_hull", lambda key, reps, seed: np.arange(reps) % 2 == 0)
        patch.setattr(paper, "CARA", {key: row for key, row in paper.CARA.items() if key == ("1", "KLIC")})
        patch.setattr(paper, "BONDS", {key: row for key, row in paper.BONDS.items() if key == ("R1", "GMM")})
        return klic.replicate(2000, 0)


def verdicts(table, row):
    return {cell.verdict for cell in table.rows[row] if cell.column.startswith(("bias", "size"))}


def test_the_right_experiment_agrees_and_a_wrong_one_differs(report):
    one, two, three = report.tables[:3]
    for row in ("KLIC K=0 T=250", "GMM K=0 T=250"):
        assert verdicts(one, row) == {"agrees"}
        assert "differs" in verdicts(two, row)
    assert "50.00% of the samples" in two.rows["KLIC K=0 T=250"][4].note
    assert verdicts(three, "iid T=250") == {"agrees"}
    assert "Of the 280 bias and size cells" in report.summary[0]
    assert [figure.png[1:4] for figure in report.figures] == [b"PNG"] * 4


def test_the_start_is_outside_the_hull_when_the_moments_lie_in_a_half_plane():
    economy, draw = simulation._laboratory("dependent", 100)
    study = ej.monte_carlo(lambda key: economy.moments({"alpha": 3.0}, draw(key)), 300, 0, progress=False)
    f = np.lib.stride_tricks.sliding_window_view(study.results, 13, axis=-1).mean(axis=-1)
    points = f[:, 0] + 1j * f[:, 1]
    inside = np.ptp(np.angle(points / points[:, :1]), axis=1) > np.pi
    assert not inside.all()
    np.testing.assert_array_equal(
        simulation.starts_inside_hull(("dependent", "KLIC", 6, 100), 300, 0), inside
    )


def test_applications_are_not_comparable_and_solve_their_equation(report):
    cara, bonds = report.tables[-2:]
    assert {cell.verdict for cell in cara.cells + bonds.cells} == {"not comparable"}
    error = np.expm1(-cara.cells[0].ours * applications.cara_data()["dc"].dropna().to_numpy())
    assert len(error) == 473
    assert np.convolve(error, np.ones(17) / 17, "valid").mean() == pytest.approx(0, abs=1e-7)
    assert len(applications.bond_data().dropna()) == 104


@pytest.fixture
def command(monkeypatch):
    def paper(reps, seed):
        cells = [compare("<r>", "a", 1.0, 2.0, 0.1), Cell("<r>", "b", None, math.nan, note='"<n>')]
        return Report("<t>", [f"reps {reps}, seed {seed}"], [Table("<T>", "<c>", cells)], [])

    monkeypatch.setitem(cli.PAPERS, "klic", paper)
    monkeypatch.setattr(cli, "_cache_compilations", lambda: None)
    return lambda *arguments: cli.main(["replicate", "klic", *map(str, arguments)])


def test_command_writes_both_files(command, tmp_path, capsys):
    assert command("--reps", 50, "--seed", 7, "--out", tmp_path / "new") == 0
    printed = capsys.readouterr().out
    assert "reps 50, seed 7" in printed and "2.0000*" in printed
    results = json.loads((tmp_path / "new" / "results.json").read_text())
    first, second = results["cells"]
    assert results["format"] == 1
    assert list(first) == ["table", "row", "column", "paper", "ours", "tolerance", "verdict", "note"]
    assert (first["verdict"], second["ours"]) == ("differs", None)
    page = (tmp_path / "new" / "report.html").read_text()
    assert not any(f"<{name}>" in page for name in "rntTc")


def test_command_refuses_bad_arguments_before_working(command, tmp_path, capsys):
    (tmp_path / "file").touch()
    for option, value in (("--reps", 0), ("--seed", -1), ("--out", tmp_path / "file")):
        with pytest.raises(SystemExit, match="2"):
            command(option, value)
        assert f"argument {option}" in capsys.readouterr().err
