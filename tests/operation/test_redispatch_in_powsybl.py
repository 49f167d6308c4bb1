"""A redispatch on an operator's file, replayed in pypowsybl's default load flow."""

import pytest

import pp_switching as pps

pypowsybl = pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings(
    "ignore::pp_switching.SwitchingWarning", "ignore:Column .* is deprecated"
)
AMPERES = 500.0


def two_lines(near_mw, participates):
    """The load is 90 MW above the set-points, and the far unit cannot send its share over one line."""
    network = pypowsybl.network.create_empty()
    network.create_substations(id=["SA", "SB"])
    for name in "AB":
        network.create_voltage_levels(
            id=name, substation_id=f"S{name}", topology_kind="BUS_BREAKER", nominal_v=225.0
        )
        network.create_buses(id=f"{name}1", voltage_level_id=name)
    for name, at, mw in (("far", "A", 250.7), ("near", "B", near_mw)):
        network.create_generators(
            id=name,
            voltage_level_id=at,
            bus_id=f"{at}1",
            target_p=mw,
            min_p=0.0,
            max_p=400.0,
            target_v=225.0,
            voltage_regulator_on=True,
        )
    network.create_loads(id="load", voltage_level_id="B", bus_id="B1", p0=340.7 + near_mw, q0=0.0)
    for name in ("one", "two"):
        ends = {"voltage_level1_id": "A", "bus1_id": "A1", "voltage_level2_id": "B", "bus2_id": "B1"}
        network.create_lines(id=name, r=0.5, x=10.0, **ends)
        network.create_loading_limits(
            element_id=name,
            side="ONE",
            name="permanent",
            type="CURRENT",
            value=AMPERES,
            acceptable_duration=-1,
        )
    if not participates:
        network.create_extensions("activePowerControl", id="near", droop=4.0, participate=False)
    return network


@pytest.mark.parametrize(("near_mw", "participates"), [(50.0, False), (0.0, True), (0.0, False)])
def test_the_units_share_the_imbalance_afterwards_as_in_pypowsybl(tmp_path, near_mw, participates):
    network = two_lines(near_mw, participates)
    network.save(path := tmp_path / "grid.xiidm")
    table = pps.remedies(pps.read_network(path), contingencies=["one"], switchable=[], redispatch=True)
    (row,) = table.itertuples()
    network.update_lines(id="one", connected1=False, connected2=False)
    for operation in row.operations:
        network.update_generators(id=operation["name"], target_p=operation["after"])
    assert pypowsybl.loadflow.run_ac(network)[0].status.name == "CONVERGED"
    loading = 100 * network.get_lines().at["two", "i1"] / AMPERES
    assert row.cleared and row.loading_after == pytest.approx(loading, abs=0.3)
