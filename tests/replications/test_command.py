"""The `replicate` command, and the verdicts that every report gives."""

import json
import math

import pytest

from eulerjax import cli
from eulerjax.report.cells import Cell, Report, Table, compare, mean_se, share_se


def test_tolerances():
    assert share_se(0.05, 10_000, 0.05, 10_000) == pytest.approx(math.sqrt(2 * 0.05 * 0.95) / 100)
    assert mean_se(0.03, 1000, 8000) == pytest.approx(0.03 * math.sqrt(9 / 8))
    verdicts = [compare("r", "c", 1.0, ours, 0.1, digits=1).verdict for ours in (1.44, 0.54, math.nan)]
    assert verdicts == ["agrees", "differs", "differs"]
    assert compare("r", "c", 1.0, 1.0, math.nan).verdict == "not comparable"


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
