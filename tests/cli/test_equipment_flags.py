"""The flags for splits and taps, against pandapower's OPF of the net changed by hand."""

import json

import pytest
from equipped import STANDING, by_hand, equipped

import pp_switching as pps
from pp_switching.cli import main
from pp_switching.cli.arguments import build_parser, options_of


def options(net, flags, command="solve"):
    return options_of(build_parser().parse_args([command, "file", *flags.split()]), net)


def test_words_and_labels():
    net = equipped()
    assert options(
        net, "--splittable 7 bus:3 --max-splits 1 --shiftable all --switchable none", "remedies"
    ) == {
        "splittable": [7, 3],
        "max_splits": 1,
        "shiftable": "all",
        "switchable": [],
    }
    assert options(net, "--closable switch:12") == {"closable": [("switch", 12)]}
    for flags in ("--splittable all 3", "--splittable north", "--switchable none line:1"):
        with pytest.raises(pps.InputError, match=flags.split()[0]):
            options(net, flags)


@pytest.mark.slow
def test_the_answer_in_words_and_as_json(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pps.write_network(net := equipped(130.0), "grid.json")
    flags = "--splittable 0 --shiftable trafo:0 --switchable none --max-open 1 --method search"
    assert main(["solve", "grid.json", *flags.split(), "--work-limit", "20", "--json", "answer.json"]) == 0
    text, found = capsys.readouterr().out, json.loads((tmp_path / "answer.json").read_text())
    (tap,) = found["taps"]
    assert tap["before"] == STANDING and len(found["splits"]) == 1
    assert found["cost"] == pytest.approx(by_hand(net, found["splits"], tap["position"]).res_cost)
    assert found["base_settlement"]["generation_cost"] == pytest.approx(by_hand(net).res_cost)
    assert "Split 1 bus and move 1 phase shifter:\n  Split bus 0, named H" in text
