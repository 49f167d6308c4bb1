import html
import math
import re

import pytest
from ac_triangle import AC, ac_network, ac_over_time, in_power_flow
from matplotlib.figure import Figure
from study_networks import ANY_HOST, line, scheduled

import pp_switching as pps
from pp_switching import report, studies
from pp_switching.report import page


@pytest.fixture
def text_of(tmp_path, monkeypatch):
    """The words of a report. Its figures are drawn but not rendered, and give their axis labels."""

    def labels(draw, caption, size=None, panels=1):
        draw((canvas := Figure()).subplots(1, panels))
        return " ".join([caption, *(f"{ax.get_xlabel()} {ax.get_ylabel()}" for ax in canvas.axes)])

    def read(subject, **arguments):
        report.write_report(subject, path := tmp_path / "report.html", overwrite=True, **arguments)
        source = re.sub("(?s)<(script|style).*?</\\1>|<[^>]*>", " ", path.read_text(encoding="utf-8"))
        text = " ".join(html.unescape(source).split())
        assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)
        return text

    monkeypatch.setattr(page, "figure", labels)
    return read


@pytest.mark.slow
def test_the_report_of_an_ac_study(text_of):
    net = ac_network(ANY_HOST)
    study = studies.sweep(net, [1], **AC)
    result = study.result("J=1")
    text = text_of(study, checks=[pps.check_ac(net, result), pps.check_security(net, result)])
    (before, _), (after, voltage) = (in_power_flow(net, study.result(case)) for case in study.cases)
    assert f"Losses (MW) {before:.2f} {after:.2f}" in text and f"between {min(voltage):.3f} and" in text
    assert "open " in text and " ac a c 100.0 " in text  # the loading before, of which the MW are less
    assert "Reactive load payment" in text and "currency/MVAh" in text and "Ipopt iterations" in text
    assert "DC" not in text and "before losses" not in text


def test_overloads_are_in_mva(text_of):
    options = {"objective": "overload", "contingencies": "n-1"}
    result = pps.evaluate(scheduled(ac_network(ANY_HOST)), **options, **AC)
    text = text_of(studies.compare(result, result))
    assert f"{result.overload:.2f} MVA in all" in text and "MVA too much" in text
    assert "checked 3 of 3 outages" in text
    assert not re.search(r"(?i)(overload|flow|limit)( before| after)? \(MW\)", text)


@pytest.mark.slow
def test_a_dc_report_names_the_option_and_gives_the_true_savings(text_of):
    net, opened = ac_network(ANY_HOST), [line(ANY_HOST, "ac")]
    before, after, in_ac = pps.evaluate(net), pps.evaluate(net, opened), pps.evaluate(net, opened, **AC)
    text = text_of(studies.compare(before, after), checks=[pps.check_ac(net, after, reoptimize=True)])
    assert "DC model" in text and 'power_flow="ac"' in text
    assert f"optimised in AC, the savings are {100 * in_ac.savings:.2f} %" in text
    maps = report.network_maps(after, in_ac, Figure().subplots(1, 2))
    assert [ax.get_title() for ax in maps] == ["Before (DC)", "After (AC)"]


@pytest.mark.slow
def test_the_report_of_an_ac_series_and_of_load_levels(text_of):
    net, arguments = ac_over_time(ANY_HOST, [50.0, 150.0], [1.0, 2.0])
    series = pps.run_series(scheduled(net), objective="overload", **arguments)
    text = text_of(series)
    assert f"{series.base_overload:,.2f} unswitched" in text and "share of relief (MVAh)" in text
    assert f"losses are {series.table['losses'].sum():.2f} MWh" in text and "DC" not in text
    assert "no network" not in text_of(studies.load_levels(ac_network(ANY_HOST), [1.0], **AC))


def test_losses_are_not_priced_at_the_penalty_for_an_overload(text_of):
    """Unswitched, c can generate nothing, so its LMP is mostly the penalty for a-c."""
    net = ac_network(ANY_HOST, local=0.0)
    before, after = (pps.evaluate(net, opened, overload_cost=1e3) for opened in ([], [line(ANY_HOST, "ac")]))
    check = pps.check_ac(net, after)
    unswitched, switched = check.summary.to_dict("records")
    assert (
        before.data["lmp"].max() > 500
        and math.isnan(unswitched["loss_cost"])
        and math.isnan(check.net_savings)
    )
    assert switched["loss_cost"] == pytest.approx(10 * switched["losses"])
    text = text_of(studies.compare(before, after), checks=[check])
    assert "priced at the mean LMP" in text and "The savings after losses are not known" in text
