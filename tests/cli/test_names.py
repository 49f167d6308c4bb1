"""Flags that give elements by name, --actions, and the headings of --help."""

import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from study_networks import network

import pp_switching as pps
from pp_switching.cli import main
from pp_switching.cli.arguments import build_parser, options_of
from pp_switching.core.options import Options


@pytest.fixture(scope="module")
def triangle():
    return network("pandapower")


def read(net, names, flag, *values, origin=None):
    net.line["name"], net["origin_format"] = names, origin
    return options_of(build_parser().parse_args(["solve", "file", f"--{flag}", *values]), net)[flag]


def lines(*labels):
    return [("line", label) for label in labels]


@given(
    st.lists(
        st.text("a1 +:=-", min_size=1, max_size=6).filter(str.strip), min_size=3, max_size=3, unique=True
    )
)
def test_any_identifier_can_be_given(triangle, names):
    flags = [f"line:name={name}" for name in names]
    found = read(triangle, names, "contingencies", flags[0], "+".join(flags[1:]), origin="XIIDM")
    assert found == [("line", 0), lines(1, 2)]


def test_names_with_spaces_and_plus_signs(triangle):
    names = ["FFR1AA1  FFR2AA1  1", "A + B", "x+line:A + B"]
    assert read(triangle, names, "switchable", *(f"line:{name}" for name in names)) == lines(0, 1, 2)
    found = read(triangle, names, "contingencies", "line:x+line:A + B", "line:A + B+gen:dear+line:0")
    assert found == [("line", 2), [("line", 1), ("gen", 0), ("line", 0)]]
    assert read(triangle, names, "splittable", "c", "bus:a", "1") == [2, 0, 1]


def test_digits(triangle):
    names = ["2", "4711", "0"]
    assert read(triangle, names, "switchable", "line:2", "line:name=2") == lines(2, 0)
    with pytest.warns(pps.SwitchingWarning, match="No line has the label 4711"):
        assert read(triangle, names, "switchable", "line:4711") == lines(1)
    flags = "line:4711", "line:name=2", "line:label=2"
    assert read(triangle, names, "switchable", *flags, origin="CGMES") == lines(1, 0, 2)
    with pytest.raises(pps.InputError, match=r"ambiguous.*line:name=2.*line:label=2"):
        read(triangle, names, "switchable", "line:2", origin="CGMES")


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("line:twin", "ambiguous: 2 have that name.*line:label=0, line:label=1"),
        ("line:nort", "no line is named 'nort'. Did you mean 'line:north'"),
        ("trafo:north", "written line:north"),
        ("cable:x", "is unknown"),
    ],
)
def test_unknown_and_ambiguous_names(triangle, text, fault):
    with pytest.raises(pps.InputError, match=f"--closable has '{text}'.*{fault}"):
        read(triangle, ["twin", "twin", "north"], "closable", text)


@pytest.mark.slow
def test_actions_are_written_and_their_destination_is_checked_first(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pps.write_network(network("pandapower"), "grid.json")
    assert main(["solve", "grid.json", "--switchable", "line:ac", "--actions", "a.json"]) == 0
    assert "The actions are in a.json.\nThe order is safe" in capsys.readouterr().out
    rows = json.loads((tmp_path / "a.json").read_text())["actions"]
    assert [row["name"] for row in rows if row["action"] == "open"] == ["ac"]
    monkeypatch.setattr(pps, "run_ots", None)
    for flags, fault in (
        ("a.json", "exists already"),
        ("a.txt", ".csv or .json"),
        ("grid.json --overwrite", "own input"),
        ("b.json --json b.json", "same path"),
    ):
        assert main(["solve", "grid.json", "--actions", *flags.split()]) == 2
        assert fault in capsys.readouterr().err


@pytest.mark.parametrize("command", ["study", "series"])
def test_other_commands_refuse_actions(command, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([command, "grid.json", "--actions", "a.csv"])
    assert "--actions writes the actions of one answer" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["demo", "solve", "remedies", "study", "series"])
def test_every_flag_is_under_a_topic(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    headings = re.findall(r"^(\w.*):$", capsys.readouterr().out, re.MULTILINE)
    assert headings[0] == "input and output" and not {"options", "positional arguments"} & set(headings)


def test_every_option_has_a_flag():
    only_in_python = {"start", "solver_options", "extra_functionality", "taps", "progress"}
    assert (
        vars(Options()).keys() - vars(build_parser().parse_args(["solve", "file"])).keys() == only_in_python
    )
