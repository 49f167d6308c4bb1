"""A run fills in carriers and the ratings of standard types. That is no change of input."""

import pytest
from study_networks import network

import pp_switching as pps
from pp_switching import studies

pytest.importorskip("pypsa")

from pp_switching.adapters.pypsa import series, variants
from pp_switching.adapters.pypsa.network import static_table

STORING = {
    "study": lambda net, path: studies.sweep(net, [1], checkpoint=path / "study.nc").result("J=1"),
    "series": lambda net, path: pps.run_series(net, folder=path, executor=1, max_open=1),
}


def with_blanks():
    net = network("pypsa")
    net.add("Bus", "low", v_nom=20.0)
    net.add("Transformer", "t", bus0="c", bus1="low", type="40 MVA 110/20 kV")
    net.add("Link", "link", bus0="a", bus1="b")
    return net


@pytest.mark.slow
@pytest.mark.parametrize("store", STORING.values(), ids=STORING)
def test_a_run_in_between_does_not_stop_a_resume(store, tmp_path):
    net = with_blanks()
    store(net, tmp_path)
    pps.evaluate(net)
    assert (net.lines.at["ab", "carrier"], net.transformers.at["t", "s_nom"]) == ("AC", 40)
    assert store(net, tmp_path).cost == pytest.approx(1500)
    net.lines.loc["ab", "carrier"] = "cable"
    with pytest.raises(pps.InputError, match="another"):
        store(net, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("store", STORING.values(), ids=STORING)
def test_digests_that_include_the_filled_values_resume(store, tmp_path, monkeypatch):
    """As release 0.1 wrote them."""
    net = with_blanks()
    net.lines["carrier"] = "AC"
    with monkeypatch.context() as patch:
        for module in (series, variants):
            patch.setattr(module, "static_table", lambda net, name, _: static_table(net, name, True))
        store(net, tmp_path)
    assert store(net, tmp_path).cost == pytest.approx(1500)
