import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from study_networks import ANY_HOST, network

import pp_switching as pps
from pp_switching import report, studies

ODD_NAMES = {"ac": "<i>a&c</i>", "ab": r"$\oops$", "bc": "_bc"}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.sources = "", set(), []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f" {data}"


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


def test_a_map_uses_the_coordinates_and_marks_the_opened_line():
    net = network("pypsa")
    net.buses["x"], net.buses["y"] = [0.0, 1.0, 4.0], [0.0, 3.0, 2.0]
    before, after = pps.evaluate(net), pps.run_ots(net)
    axes = report.network_maps(before, after, Figure().subplots(1, 2))
    buses = next(each for each in axes[0].collections if each.get_array() is not None)
    assert buses.get_offsets().tolist() == [[0, 0], [1, 3], [4, 2]]
    assert buses.get_array().tolist() == pytest.approx([10, 30, 50])
    assert [(text.get_text(), list(text.xy)) for text in axes[1].texts] == [("ac", [2, 1])]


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
    ):
        assert expected in opening
    assert "Outages were not checked" in opening
    assert not page.tags & {"i", "b", "script", "link"}
    assert len(page.sources) > 10
    assert all(source.startswith("data:image/png") for source in page.sources)
    with pytest.raises(pps.InputError, match="exists already"):
        report.write_report(study, tmp_path / "report.html")


def test_a_report_where_only_switching_is_feasible(tmp_path):
    report.write_report(studies.sweep(network(ANY_HOST, local=10.0), [1]), tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert "infeasible as it stands. Switched, it costs 1,500.00" in text
    assert not re.search(r"\bnan\b", text, re.IGNORECASE)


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
