"""A command checks where it will write before it solves, and loses neither its answer nor a user's file."""

import errno
import os
import tempfile

import pytest
from study_networks import network

import pp_switching as pps
from pp_switching import report, studies
from pp_switching.cli import main

STUDY = ["study", "grid.nc", "--max-open", "0", "--out", "out"]
SERIES = ["series", "grid.nc", "--max-open", "0", "--workers", "1", "--out", "out"]


@pytest.fixture(autouse=True)
def beside_a_network(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pps.write_network(network("pypsa"), "grid.nc")
    (tmp_path / "out").mkdir()


def make_read_only(monkeypatch):
    """Permissions would not stop root."""
    make = tempfile.mkdtemp

    def refusing(suffix=None, prefix=None, dir=None):
        if dir is not None and os.path.basename(dir) == "out":
            raise PermissionError(errno.EACCES, "Permission denied")
        return make(suffix, prefix, dir)

    monkeypatch.setattr(tempfile, "mkdtemp", refusing)


@pytest.mark.parametrize(
    "command",
    [
        *(f"solve grid.nc --{flag}".split() for flag in ("json out/a", "out out/a.nc", "actions out/a.csv")),
        ["solve", "grid.nc", "--report", "out/a.html"],
        ["remedies", "grid.nc", "--json", "out/a"],
        STUDY,
        SERIES,
    ],
)
def test_a_read_only_folder_is_refused_before_solving(command, monkeypatch, capsys):
    make_read_only(monkeypatch)
    for module, name in ((pps, "run_ots"), (pps, "remedies"), (pps, "run_series"), (studies, "sweep")):
        monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail("solved first"))
    assert main(command) == 2
    assert "out: Permission denied" in capsys.readouterr().err


@pytest.mark.slow
def test_a_write_that_fails_later_loses_nothing_else(tmp_path, monkeypatch, capsys):
    run_ots = pps.run_ots
    monkeypatch.setattr(pps, "run_ots", lambda *a, **k: make_read_only(monkeypatch) or run_ots(*a, **k))
    assert main(["solve", "grid.nc", "--threads", "1", "--out", "out/a.nc", "--json", "a.json"]) == 2
    printed = capsys.readouterr()
    assert "3,900.00 to 1,500.00" in printed.out and "--out: Cannot write" in printed.err
    assert (tmp_path / "a.json").is_file()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "edited", "added"),
    [(STUDY, "cases.csv", "voltages.csv"), (SERIES, "ranking.csv", "taps.csv")],
)
def test_a_repeated_command_replaces_only_what_it_left(command, edited, added, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(report, "write_report", lambda _, path, **__: path.write_text("a page"))
    assert main(command) == main(command) == 0
    for name in (edited, added):
        (tmp_path / "out" / name).write_text("mine")
    assert main(command) == 2
    assert f"{edited}, {added}. Move each away" in capsys.readouterr().err
    for name in (edited, added):
        assert (tmp_path / "out" / name).rename(tmp_path / name).read_text() == "mine"
    assert main(command) == 0
    (tmp_path / "out" / added).write_text("mine")
    assert main([*command, "--overwrite"]) == 0
    assert (tmp_path / "out" / added).read_text() == "mine"
