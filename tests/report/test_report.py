import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from study_networks import ANY_HOST, dear_generator, line, network, over_time, scheduled

import pp_switching as pps
from pp_switching import report, studies
from pp_switching.cli import printing

ODD_NAMES = {"ac": "<i>a&c</i>", "ab": r"$\oops$", "bc": "_bc"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.sources, self._tag = "", set(), [], None
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self._tag = tag
        self.text += " " * (tag not in ("a", "b"))
        self.sources += [value for name, value in attributes if name in ("src", "href") and value[0] != "#"]

    def handle_data(self, data):
        self.text += data * (self._tag not in ("script", "style"))


@pytest.fixture(scope="module")
def study():
    return studies.ftrs(network(ANY_HOST, names=ODD_NAMES), budgets=[1])


def drawn(figure, *subjects):
    ax = Figure().subplots()
    assert figure(*subjects, ax) is ax
    return ax


def series_of(ax):
    return {
        line.get_label().strip(): list(line.get_ydata())
        for line in ax.lines
        if not line.get_label().startswith("_")
    }


@pytest.mark.parametrize(
    ("figure", "label", "values", "unit"),
    [
        (report.settlement, "Load payment", [100, 20], "%"),
        (report.load_payment, "Load payment", [7500, 1500], "urrency/h"),
        (report.lmp_changes, "Least", [0, -80], "%"),
        (report.lmp_extremes, "Load at bus c\n(150 MW or more)", [50, 10], "currency/MWh"),
        (report.lmp_shifts, "b", [0, -20], "currency/MWh"),
        (report.congestion_rents, "_bc", [600, 0], "currency/h"),
        (report.flowgate_prices, "<i>a&c</i>", [60, 0], "currency/MWh"),
        (report.ftr_adequacy, "Congestion rent", [3600, 0], "urrency/h"),
    ],
)
def test_figures_show_the_values_worked_by_hand(study, figure, label, values, unit):
    ax = drawn(figure, study)
    assert series_of(ax)[label] == pytest.approx(values, abs=1e-6)
    assert unit in ax.get_ylabel()


def test_bars(study):
    assert [bar.get_height() for bar in drawn(report.savings, study).patches] == pytest.approx(
        [0, 100 * 2400 / 3900]
    )
    assert [bar.get_width() for bar in drawn(report.gains, study).patches] == pytest.approx(
        [-2400, -600, -600, 6000]
    )
    levels = drawn(report.load_levels, studies.load_levels(network(ANY_HOST), [2]))
    assert [bar.get_height() for bar in levels.patches] == pytest.approx([np.nan, 7000, 3000], nan_ok=True)
    assert "infeasible" in [text.get_text() for text in levels.texts]


@pytest.mark.slow
def test_a_map_uses_the_coordinates_and_marks_the_opened_line():
    net = network("pypsa")
    net.buses["x"], net.buses["y"] = [0.0, 1.0, 4.0], [0.0, 3.0, 2.0]
    before, after = pps.evaluate(net), pps.run_ots(net)
    axes = report.network_maps(before, after, Figure().subplots(1, 2))
    buses = next(each for each in axes[0].collections if each.get_array() is not None)
    assert buses.get_offsets().tolist() == [[0, 0], [1, 3], [4, 2]]
    assert buses.get_array().tolist() == pytest.approx([10, 30, 50])
    assert [(text.get_text(), list(text.xy)) for text in axes[1].texts] == [("ac", [2, 1])]


@pytest.mark.slow
def test_the_report_opens_with_the_answer_and_names_stay_text(study, tmp_path):
    report.write_report(study, tmp_path / "report.html", title="<b>grid</b>")
    page = Page(tmp_path / "report.html")
    opening = page.text[: page.text.index("What to switch")]
    for expected in (
        "Open 1 branch: <i>a&c</i>.",
        "2,400.00 (61.54 %)",
        "Proven optimal",
        "Loads +6,000.00",
        "-3,600.00",
        "Change the dispatch of 2 units, by 60.00 MW up and 60.00 down: cheap +60.00, dear -60.00.",
    ):
        assert expected in opening
    assert "Outages were not checked" in opening
    assert "bus before after c 50.00 10.00 b 30.00 10.00 a 10.00 10.00" in " ".join(page.text.split())
    assert not page.tags & {"i", "link"} and "<b>grid</b>" in page.text
    assert len(page.sources) > 10
    assert all(source.startswith("data:image/png") for source in page.sources)
    with pytest.raises(pps.InputError, match="exists already"):
        report.write_report(study, tmp_path / "report.html")


@pytest.mark.slow
def test_a_report_where_only_switching_is_feasible(tmp_path):
    report.write_report(studies.sweep(network(ANY_HOST, local=10.0), [1]), tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert "infeasible as it stands. Switched, it costs 1,500.00" in text
    assert not re.search(r"\bnan\b", text, re.IGNORECASE)


@pytest.mark.slow
def test_the_figures_of_a_series():
    net = network("pypsa")
    net.set_snapshots(range(3))
    net.loads_t.p_set["town"] = [50.0, 150.0, 100.0]
    series = pps.run_series(net, executor=1)
    assert drawn(report.savings_duration, series).patches[0].get_data().values.tolist() == pytest.approx(
        [2400, 400, 0]
    )
    ax = drawn(report.branch_status, series)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["ac"]
    assert (np.asarray(ax.images[0].get_array())[0, :, 0] < 0.5).tolist() == [False, True, True]


@pytest.fixture(scope="module")
def relieved():
    """Opening a-c ends its 40 MW of overload, and puts 10 on a-b."""
    net = network(ANY_HOST, lines={"ab": 140.0, "bc": 200.0, "ac": 60.0}, names=ODD_NAMES)
    return studies.sweep(scheduled(net), [1], objective="overload", allow_new_overloads=True)


def test_the_frontier_and_the_overloads(relieved, study):
    ax = drawn(report.frontier, relieved.result("J=1"))
    assert series_of(ax) == {"Best found": pytest.approx([40, 10]), "The answer": pytest.approx([10])}
    assert ax.get_ylabel() == "Overload (MW)"
    assert drawn(report.frontier, study.result("J=1")).get_ylabel() == "Cost (currency/h)"
    ax = drawn(report.overloads, relieved.result("J=1"))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["<i>a&c</i>", r"\$\oops\$"]
    assert {bars.get_label(): list(bars.datavalues) for bars in ax.containers} == {
        "Unswitched": pytest.approx([40, 0]),
        "Switched": pytest.approx([0, 10]),
    }
    with pytest.raises(pps.InputError, match="limits of this run are hard"):
        report.overloads(study.result("J=1"))
    for figure in (report.settlement, report.flowgate_prices, report.gains):
        with pytest.raises(pps.InputError, match='objective="overload"'):
            drawn(figure, relieved)


def test_the_terminal_puts_a_new_overload_before_larger_ones(monkeypatch):
    """Without a-c, all 150 MW pass a-b, which was overloaded already, and b-c, which was not."""
    net = scheduled(network(ANY_HOST, lines={"ab": 40.0, "bc": 140.0, "ac": 60.0}))
    monkeypatch.setattr(printing, "_MOST_ROWS", 1)
    text = printing.answer(None, pps.evaluate(net, [line(ANY_HOST, "ac")], objective="overload"))
    assert (
        "bc before 50.0 of 140.0 MW, permanent 35.7 % 0.00 "
        "(new) after 150.0 of 140.0 MW, permanent 107.1 % 10.00 and 2 more"
    ) in " ".join(text.split())


def test_a_comparison_of_two_switched_grids_says_what_its_savings_are_against(tmp_path):
    net = network(ANY_HOST)
    whole, one, other = (
        pps.evaluate(net, [line(ANY_HOST, name) for name in names]) for names in ([], ["ab"], ["ac"])
    )
    for before in (whole, one):
        report.write_report(studies.compare(before, other), path := tmp_path / "report.html", overwrite=True)
        assert ("against the unswitched grid, not against" in Page(path).text) == (before is one)


def test_a_report_on_overload_speaks_of_megawatts_and_not_of_money(relieved, tmp_path):
    report.write_report(relieved, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    text = " ".join(page.text.split())
    for expected in (
        "The overload falls from 40.00 to 10.00 MW, by 30.00 MW (75.00 %).",
        "Unswitched, 1 branch is overloaded, by 40.00 MW in all.",
        "Switched, 1 branch is overloaded, by 10.00 MW in all: 1 new, 0 worse, 1 cleared",
        "<i>a&c</i> a c 166.7",
        "1 <i>a&c</i> 10.00 75.00 %",
        r"New (1) branch before switching after switching $\oops$ 35.7 % 50.0 of 140.0 MW, "
        "permanent with all in 107.1 %, 10.00 MW too much 150.0 of 140.0 MW, permanent with all in",
        "<i>a&c</i> 166.7 %, 40.00 MW too much 100.0 of 60.0 MW, permanent with all in open",
    ):
        assert expected in text
    assert not re.search(r"\bnan\b|LMP|[Cc]ost|rent\b|[Pp]rice|pays", text)
    assert "i" not in page.tags


def test_a_report_on_redispatch_under_priced_limits(tmp_path):
    """Whatever c generates, its loss together with a-b puts 150 MW on a-c."""
    lost = [line("pandapower", "ab"), dear_generator("pandapower")]
    net = network("pandapower", names={"dear": "<b>gas</b>"})
    result = pps.evaluate(net, objective="redispatch", overload_cost=30.0, contingencies=[lost])
    checks = [pps.check_security(net, result)]
    report.write_report(studies.compare(result, result), tmp_path / "report.html", checks=checks)
    page = Page(tmp_path / "report.html")
    text = " ".join(page.text.split())
    assert "The cost of redispatch stays at 0.00 per hour." in text
    assert "The penalty for overload, which nobody pays, is 2,700.00." in text
    assert "90.00 MW too much 150.0 of 60.0 MW, permanent after the outage of ab with <b>gas</b>" in text
    assert "no unit moves" in text
    assert "<b>gas" not in (tmp_path / "report.html").read_text("utf-8")
    assert not re.search(r"\bnan\b|survives|Settlement", text)


def test_the_overload_of_a_series_is_drawn_in_megawatts():
    net, arguments = over_time(ANY_HOST, [120.0, 150.0], [2.0, 3.0])
    series = pps.run_series(scheduled(net), objective="overload", **arguments)
    before, after = (patch.get_data().values.tolist() for patch in drawn(report.overloads, series).patches)
    assert before + after == pytest.approx([20, 40, 0, 0])
    assert drawn(report.savings_duration, series).get_ylabel() == "Overload relieved (MW)"


def words_of(subject, path, **arguments):
    report.write_report(subject, path / "report.html", overwrite=True, **arguments)
    return " ".join(Page(path / "report.html").text.split())


def test_each_side_has_its_own_worst_outage_also_from_a_stored_study(tmp_path):
    """Of 150 MW, a-c takes half with all in, two thirds without a-b or a-d, and all without both."""
    lines = {"ab": 200.0, "bc": 200.0, "ac": 60.0, "ad": 200.0, "dc": 200.0}
    net, lost = (
        scheduled(network(ANY_HOST, lines=lines)),
        [line(ANY_HOST, name, lines) for name in ("ab", "ad")],
    )
    options = {"objective": "overload", "emergency_rating": 1.5, "contingencies": lost[1:]}
    with pytest.warns(pps.SwitchingWarning, match="set-points"):
        before, after = (pps.evaluate(net, opened, **options) for opened in ([], lost[:1]))
    studies.compare(before, after).save(tmp_path / "study.nc")
    text = words_of(studies.Study.load(tmp_path / "study.nc"), tmp_path, warnings=["<i>of the file</i>"])
    assert text.startswith(
        "Transmission switching Transmission switching The actions do harm: 1 worse overload"
    )
    assert (
        "ac 125.0 %, 15.00 MW too much 75.0 of 60.0 MW, permanent with all in "
        "166.7 %, 60.00 MW too much 150.0 of 90.0 MW, temporary after the outage of ad"
    ) in text
    assert "Warnings <i>of the file</i> The set-points of all units" in text
    assert "Outages: 1 ad" in text and "not among the contingencies: 3 bc, ac, dc" in text
    assert "The topology was given" in text and "Proven" not in text


def test_redispatch_is_among_the_things_to_do(tmp_path):
    net = scheduled(network(ANY_HOST))
    if ANY_HOST == "pypsa":
        net.generators["carrier"] = ["coal", "gas"]
    else:
        net.gen["carrier"] = "gas"
    result = pps.evaluate(net, objective="redispatch")
    text = words_of(studies.compare(result, result), tmp_path)
    assert "By carrier" in text and " gas 60.00 0.00 " in text
    assert (
        "What to do Switch nothing. Redispatch 2 units, by 60.00 MW up and 60.00 down: cheap -60.00" in text
    )


def test_harm_that_only_a_check_finds_is_the_verdict(tmp_path):
    """With a-c open, the loss of a-b or b-c cuts c off."""
    net = network(ANY_HOST)
    study = studies.compare(pps.evaluate(net), result := pps.evaluate(net, [line(ANY_HOST, "ac")]))
    assert "were checked, in the DC model Outages were not checked." in words_of(study, tmp_path)
    assert "The actions do harm" in words_of(study, tmp_path, checks=[pps.check_security(net, result)])


@pytest.mark.slow
def test_each_hour_of_remedies_has_the_diagram_of_its_own_network(tmp_path):
    pp = pytest.importorskip("pandapower")
    from adapters.pandapower.stations import station

    nets = [station("double"), station("double")]
    for net in nets:
        for table in ("bus", "line", "load", "gen", "switch"):
            net[table]["name"] = [f"ID-{table}-{index}" for index in net[table].index]
    pp.toolbox.reindex_buses(nets[1], {bus: bus + 100 for bus in nets[1].bus.index})
    pp.toolbox.reindex_elements(nets[1], "line", nets[1].line.index + 100)
    table = pps.remedies(nets, top=1, switchable=[], splittable="all", threads=1)
    words_of(table, tmp_path, net=nets)
    rows = re.findall("<tr.*?</tr>", (tmp_path / "report.html").read_text("utf-8"))
    drawn = [re.search(r"ID-\w+-\d+", row)[0] for row in rows if " on2" in row]
    splits = table.query("kind == 'split'")
    assert set(splits["snapshot"]) == {0, 1}
    assert sorted(drawn) == sorted(name for split in splits["action"] for _, name in split.moved)
