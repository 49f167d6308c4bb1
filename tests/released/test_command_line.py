"""The commands keep the values of their flags, their exit codes and all of the stored JSON."""

import json
import sys
from pathlib import Path

import pytest
from released.networks import mesh, weak_lines

import pp_switching as pps
from pp_switching.cli import main

HERE = Path(__file__).parent
SAMPLE = HERE.parent / "stored" / "command_line_v1.json"


def saved(net, path):
    pps.write_network(net, path)
    return str(path)


def sample_command(folder):
    """Its answer has an opening, a closing and a violation in each check."""
    net = weak_lines()
    net.line.loc[2, "in_service"] = False
    checks = ["--check-ac", "--check-security", "--plan"]
    return [
        "solve",
        saved(net, folder / "net.json"),
        "--switchable",
        "line:1",
        "--closable",
        "line:2",
        *checks,
    ]


def assert_holds(now, then, where):
    if isinstance(then, dict):
        assert then.keys() <= now.keys(), where
        for key in then:
            assert_holds(now[key], then[key], f"{where}.{key}")
    elif where.endswith((".seconds", ".reasons")):  # neither the time nor the wording is promised
        assert type(now) is type(then), where
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, where)
    else:
        assert now == (pytest.approx(then, rel=1e-4, abs=1e-4) if isinstance(then, float) else then), where


def test_the_json_holds_all_that_the_stored_one_does(tmp_path, capsys):
    assert main([*sample_command(tmp_path), "--json"]) == 0
    stored = json.loads(SAMPLE.read_text())
    assert stored["format_version"] == 1
    assert_holds(json.loads(capsys.readouterr().out), stored, "json")


def test_flags_take_their_values_as_before(tmp_path, capsys):
    flags = """--max-open 1 --switchable Line:l0_1 Line:l0_2 --snapshots 0:2
        --switching-cost 0.5 --angle-limit 1.5
        --angle-diff-limit 1 --reclose-angle-limit 1 --network-angle-limits --method auto --time-limit 50.5
        --work-limit 500 --mip-gap 1e-5 --seed 2 --threads 1 --solver-name highs --topology per_snapshot
        --change-cost 0.5 --max-changes 2 --min-duration 2 --initial-open Line:l0_1 --contingencies Line:l2_3
        --emergency-rating 2.5 --quiet --json"""
    assert main(["solve", saved(mesh(3, side=2), tmp_path / "n.nc"), *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["status"] == "optimal"


@pytest.mark.parametrize(
    ("local_mw", "flags", "code"),
    [
        (100, "--max-open 1", 0),
        (100, "--switchable line:99", 2),
        (0, "--max-open 1", 3),
        (100, "--switchable line:1 --exact-open 1 --ac-check", 4),
    ],
)
def test_exit_codes(tmp_path, local_mw, flags, code):
    assert main(["solve", saved(weak_lines(local_mw), tmp_path / "net.json"), *flags.split()]) == code


def test_a_missing_file_and_an_unknown_flag_exit_with_2(tmp_path):
    assert main(["solve", str(tmp_path / "missing.nc")]) == 2
    with pytest.raises(SystemExit) as stop:
        main(["demo", "--no-such-flag"])
    assert stop.value.code == 2


def test_an_interrupt_exits_with_130(tmp_path, monkeypatch):
    def interrupt(text):
        raise KeyboardInterrupt

    path = saved(weak_lines(), tmp_path / "net.json")
    with monkeypatch.context() as patch:
        patch.setattr(sys.stdout, "write", interrupt)
        code = main(["solve", path, "--json"])
    assert code == 130
