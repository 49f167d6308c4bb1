"""Lists of elements by identifier, by name and from files."""

import json

import pandas as pd
import pytest
from study_networks import ANY_HOST, HOSTS, dear_generator, line, network

import pp_switching as pps
from pp_switching.core.permitted import NamedAction, Setting, UsageLimit
from pp_switching.pipeline import read_options


def saved(folder, content, name="list.csv", encoding="utf-8"):
    text = content if isinstance(content, str) else json.dumps(content)
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.fixture(scope="module")
def triangle():
    return network(ANY_HOST, names={"ab": "Łódź  1"})


AB, BC, AC = (line(ANY_HOST, name) for name in ("Łódź  1" if ANY_HOST == "pypsa" else "ab", "bc", "ac"))


@pytest.mark.parametrize("host", HOSTS)
def test_names_give_what_pairs_give(host):
    net, (ab, bc, ac) = network(host), (line(host, name) for name in ("ab", "bc", "ac"))
    named = {"contingencies": ["ab", ["bc", "dear"]], "switchable": ["ac"], "emergency_rating": {"ac": 3}}
    paired = {
        "contingencies": [ab, [bc, dear_generator(host)]],
        "switchable": [ac],
        "emergency_rating": {ac: 3},
    }
    assert read_options(net, named) == read_options(net, paired)
    watched = read_options(net, {"objective": "overload", "monitored": ["ab", ("ac", "bc"), ("bc", None)]})
    assert watched.monitored == (ab, (ac, (bc,)), (bc, ()))
    assert pps.evaluate(net, ["ac"]).cost == pytest.approx(1500)


@pytest.mark.parametrize(
    "text",
    [
        "outage,loading_percent,grade\nŁódź  1,101.6,easy\nbc,95.7,hard\n",
        "\ufeffsep=;\r\nOutages of the day\r\n\r\nNo;Contingency;Loading\r\n"
        '1;"Łódź  1 ";101,6\r\n2; bc;95,7\r\n;;\r\n',
        "# no heading\nŁódź  1\nbc",
        "id\telement\nfirst\tŁódź  1\nsecond\tbc\n",
        "id,outage\n1,Łódź  1\n1,bc\n",
    ],
)
def test_outages_as_people_save_them(triangle, tmp_path, text):
    assert read_options(triangle, {"contingencies": str(saved(tmp_path, text))}).contingencies == (AB, BC)


def test_an_encoding_is_named_and_never_guessed(triangle, tmp_path):
    path = saved(tmp_path, "branch\nŁódź  1\n", encoding="cp1250")
    with pytest.raises(pps.InputError, match="pass its encoding"):
        read_options(triangle, {"switchable": path})
    assert read_options(triangle, {"switchable": path, "encoding": "cp1250"}).switchable == (AB,)


def test_rows_of_one_contingency_are_lost_together_and_can_be_monitored_by_its_name(triangle, tmp_path):
    listed = {"type": "default", "version": "1.0", "name": "all", "contingencies": []}
    for name, lost in (("tower", ["Łódź  1", "bc"]), ("single", ["ac"])):
        listed["contingencies"].append(
            {"id": name, "elements": [{"id": one, "type": "LINE"} for one in lost]}
        )
    monitors = [
        {"contingencyContext": {"contextType": "SPECIFIC", "contingencyId": "tower"}, "branchIds": ["ac"]},
        {"contingencyContext": {"contextType": "ALL"}, "branchIds": ["bc"]},
    ]
    table = pd.DataFrame({"Contingency": ["tower", "single", "tower"], "Element": ["Łódź  1", "ac", "bc"]})
    for outages, monitored in (
        (table, saved(tmp_path, "branch,outage\nac,tower\nbc,\n")),
        (saved(tmp_path, listed, "outages.json"), saved(tmp_path, monitors, "monitors.json")),
    ):
        options = read_options(
            triangle, {"objective": "overload", "contingencies": outages, "monitored": monitored}
        )
        assert (options.contingencies, options.monitored) == (((AB, BC), AC), ((AC, (AB, BC)), BC))


@pytest.mark.parametrize(
    ("name", "content", "fault"),
    [
        ("a.csv", "ab,bc,ac\n", "several columns"),
        ("a.csv", "outage\n", "holds nothing for contingencies"),
        ("a.csv", "contingency,element\nfirst,\n", "names no element"),
        ("a.json", '{"contingencies": [', "damaged"),
        ("a.json", {"type": "lineCriterion"}, "by the rule 'lineCriterion'"),
        ("a.json", {"contingencies": [{"id": "empty", "elements": []}]}, "'empty', which loses no element"),
    ],
)
def test_no_contingency_of_a_file_is_dropped(triangle, tmp_path, name, content, fault):
    with pytest.raises(pps.InputError, match=fault):
        read_options(triangle, {"contingencies": saved(tmp_path, content, name)})


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize("option", ["closable", "splittable", "shiftable"])
def test_all_faults_of_a_list_are_named_at_once(host, option):
    """Two are unknown, and two are known but do not suit."""
    known = ["a", "b"] if option == "splittable" else [line(host, "ab"), line(host, "bc")]
    with pytest.raises(pps.InputError) as refusal:
        pps.run_ots(network(host), **{option: ["first", *known, "second"]})
    faults = str(refusal.value).splitlines()
    assert len(faults) == 4 and "'first'" in faults[0] and "'second'" in faults[1]


def test_a_name_that_two_elements_have_is_refused():
    with pytest.raises(pps.InputError, match="'ab', which is ambiguous: 2 have that name"):
        read_options(network(ANY_HOST, names={"dear": "ab"}), {"contingencies": ["ab"]})


@pytest.mark.slow
def test_an_identifier_loses_all_that_it_stands_for(tmp_path):
    operator_files = pytest.importorskip("operator_files")
    make = operator_files.pypowsybl.network

    def lost(source, name):
        net = pps.read_network(operator_files.export(source, tmp_path))
        net.line["max_i_ka"] = 1.0
        (elements,) = pps.evaluate(
            net, objective="overload", power_flow="dc", contingencies=[name]
        ).outages.listed
        return sorted(net[table].at[label, "origin_id"] for table, label in elements)

    assert lost(make.create_four_substations_node_breaker_network(), "HVDC1") == ["VSC1", "VSC2"]
    tied = make.create_eurostag_tutorial_example1_with_tie_lines_and_areas()
    tie = tied.get_tie_lines().iloc[0]
    assert lost(tied, tie["boundary_line2_id"]) == lost(tied, tie.name) == [tie.name]
    grid = make.create_micro_grid_be_network()
    assert lost(grid, name := grid.get_3_windings_transformers().index[0]) == [name]


def test_permitted_in_every_form(triangle, tmp_path):
    expected = (
        NamedAction("swap", (Setting("open", AC), Setting("close", BC))),
        NamedAction("one", (Setting("open", AB),)),
    )
    parts = [
        {"type": "TERMINALS_CONNECTION", "elementId": name, "open": name == "ac"} for name in ("ac", "bc")
    ]
    actions = [
        {"type": "MULTIPLE_ACTIONS", "id": "swap", "actions": parts},
        {"type": "SWITCH", "id": "one", "switchId": "Łódź  1", "open": True},
        {"type": "LOAD", "id": "shed", "loadId": "town"},
    ]
    with pytest.warns(pps.SwitchingWarning, match="does not use: .*'shed'"):
        forms = [
            read_options(triangle, {"permitted": saved(tmp_path, {"actions": actions}, "a.json")}).permitted
        ]
    forms += [
        saved(tmp_path, "ID;Action;Element\nswap;Open;ac\none;open;Łódź  1\nswap;close;bc\n"),
        {"swap": [("open", "ac"), ("close", BC)], "one": AB},
        {"swap": {"ac": "open", BC: "close"}, "one": ("open", "Łódź  1")},
    ]
    for form in forms:
        options = read_options(triangle, {"permitted": form})
        assert options.permitted.actions == expected
        assert options.from_record(json.loads(json.dumps(options.record()))) == options
    with pytest.raises(pps.InputError, match=r"(?s)shut, ac.*open, bc, 2"):
        read_options(triangle, {"permitted": [("shut", "ac"), ("open", "bc", 2)]})


def test_a_crac(tmp_path):
    operator_files = pytest.importorskip("operator_files")
    net = pps.read_network(operator_files.export(operator_files.ucte_network(), tmp_path))
    (first, second, third), shifter = net.line["name"][:3], "FALPHA11 FALPHA12 1"
    threshold = {"thresholds": [{"unit": "megawatt", "max": 100, "side": 1}], "monitored": False}
    before, after = {"instant": "preventive"}, {"instant": "curative", "contingencyId": "loss"}
    opening = {"terminalsConnectionActions": [{"networkElementId": second, "actionType": "open"}]}
    crac = {
        "type": "CRAC", "version": "2.8", "id": "crac", "name": "crac",
        "instants": [{"id": kind, "kind": kind.upper()} for kind in ("preventive", "outage", "curative")],
        "ra-usage-limits-per-instant": [
            before | {"max-ra": 2}, {"instant": "curative", "max-topo-per-tso": {"FR": 1}},
        ],
        "contingencies": [{"id": "loss", "networkElementsIds": [first]}],
        "flowCnecs": [
            {"id": "with all in", "networkElementId": second, "optimized": True, **before, **threshold},
            {"id": "after the loss", "networkElementId": third, "optimized": True, **after, **threshold},
        ],
        "pstRangeActions": [{
            "id": "shift", "operator": "FR", "networkElementId": shifter, "onInstantUsageRules": [before],
            "ranges": [
                {"min": -3, "max": 4, "rangeType": "absolute"},
                {"min": -2, "rangeType": "relativeToInitialNetwork"},
            ],
        }],
        "injectionRangeActions": [{"id": "redispatch", "networkElementIdsAndKeys": {"plant": 1.0}}],
        "networkActions": [
            {"id": "cure", "operator": "FR", "onContingencyStateUsageRules": [after], **opening},
            {"id": "if needed", "onConstraintUsageRules": [before | {"cnecId": "with all in"}], **opening},
        ],
    }  # fmt: skip
    lists = dict.fromkeys(("contingencies", "monitored", "permitted"), saved(tmp_path, crac, "crac.json"))
    with pytest.warns(pps.SwitchingWarning) as warned:
        result = pps.run_ots(net, objective="overload", power_flow="dc", threads=1, **lists)
    for unused in ("thresholds", "'redispatch'", "'if needed'"):
        assert any(unused in str(warning.message) for warning in warned)
    options, lines = result.options, [("line", label) for label in range(3)]
    assert (options.contingencies, set(options.monitored)) == (
        (lines[0],),
        {(lines[1], ()), (lines[2], (lines[0],))},
    )
    assert options.permitted.actions == (
        NamedAction("cure", (Setting("open", lines[1]),), False, ((lines[0],),)),
        NamedAction("shift", (Setting("tap", ("trafo", 0), (-3, 4), (-2, None)),), True, ()),
    )
    assert options.permitted.limits == (
        UsageLimit(False, 2, {"cure": 1, "shift": 1}),
        UsageLimit(True, 1, {"cure": 1}),
    )
    assert not result.opened and -1 <= result.taps["trafo", 0] <= 4
    crac["flowCnecs"][1]["contingencyId"] = "no such loss"
    with pytest.raises(pps.InputError, match="no such loss"):
        read_options(net, {"contingencies": saved(tmp_path, crac, "crac.json")})


def test_actions_are_not_joined_by_their_outage(triangle, tmp_path):
    path = saved(tmp_path, "id,contingency,action,element\none,bc,open,ac\ntwo,bc,open,Łódź  1\n")
    with pytest.raises(pps.InputError, match="ties its actions to outages"):
        read_options(triangle, {"permitted": path})
    path = saved(tmp_path, "id,contingency,action,element\nboth,,open,ac\nboth,,close,bc\n")
    expected = NamedAction("both", (Setting("open", AC), Setting("close", BC)))
    assert read_options(triangle, {"permitted": path}).permitted.actions == (expected,)


def test_one_branch_takes_one_factor(triangle):
    with pytest.raises(pps.InputError, match="another of its names"):
        read_options(triangle, {"rating_factor": {"bc": 0.5, BC: 0.9}})
    assert read_options(triangle, {"rating_factor": {"bc": 0.5, BC: 0.5}}).rating_factor == {BC: 0.5}
