"""What is read for AC, against the state of `n.pf()`; and what is assumed and refused."""

import numpy as np
import pandas as pd
import pytest
from adapters.pypsa.ac_networks import meshed
from adapters.pypsa.networks import contents, needs_new_pypsa, set_value, triangle, with_transformer
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_switching as pps
from pp_switching.adapters.pypsa import read
from pp_switching.core.options import Options


def reading(n, **options):
    adapter = read(n, Options(power_flow="ac", **options))
    return adapter, adapter.ac_network(adapter.schedule())


def at_ports(adapter, values):
    """By the name of the unit, its first port's part of a (..., P) array."""
    schedule = adapter.schedule()
    return {
        name: values[..., port]
        for (_, name), port in zip(schedule.elements, schedule.first_port, strict=True)
    }


def assert_flows_are_pypsas(n):
    """The formula of `AcNetwork`, at the voltages of `n.pf()`."""
    adapter, ac = reading(n)
    n.generators["p_set"], n.links["p_set"] = 0.0, 0.0
    assert n.pf()["converged"].all().all()
    grid = adapter.grid
    voltage = (n.buses_t.v_mag_pu * np.exp(1j * n.buses_t.v_ang))[grid.buses].to_numpy()
    u = voltage[:, grid.from_node] / (ac.ratio * np.exp(1j * grid.shift))
    v = voltage[:, grid.to_node]
    for end, (near, far) in enumerate([(u, v), (v, u)]):
        power = near * np.conj((near - far) / ac.impedance[end] + ac.charging[end] * near)
        tables = [(n.c[component].dynamic, name) for component, name in grid.branches]
        expected = [own[f"p{end}"][name] + 1j * own[f"q{end}"][name] for own, name in tables]
        np.testing.assert_allclose(power, np.transpose(expected), atol=1e-7)
    drawn = np.conj(at_ports(adapter, ac.port_admittance)["bank"]) * n.buses_t.v_mag_pu["d"] ** 2
    np.testing.assert_allclose(drawn, n.shunt_impedances_t.p["bank"] - 1j * n.shunt_impedances_t.q["bank"])


@pytest.mark.slow
def test_admittances_are_those_of_the_power_flow():
    assert_flows_are_pypsas(meshed())


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.sampled_from(["t", "pi"]),
    st.sampled_from([0, 1]),
    st.just(0.0) | st.floats(0.92, 1.08),
    st.floats(-5, 5),
    st.floats(0, 0.02),
    st.floats(-0.1, 0.1),
)
def test_any_transformer_is_that_of_the_power_flow(model, side, ratio, shift, g, b):
    values = {"model": model, "tap_side": side, "tap_ratio": ratio, "phase_shift": shift}
    assert_flows_are_pypsas(set_value(meshed(), "Transformer", "t0", **values, g=round(g, 4), b=round(b, 4)))


@pytest.mark.slow
def test_reactive_ranges_and_what_is_assumed():
    n = set_value(meshed(), "Bus", "b", v_mag_pu_min=0.0)
    n.generators_t["q_max"] = pd.DataFrame({"dear": [5.0, 6.0]}, index=n.snapshots)
    n.add("Generator", "sink", bus="b", sign=-1.0, q_min=-1.0, q_max=4.0)
    n.add("Generator", "bare", bus="b", q_set=7.0)
    n.add("Generator", "off", bus="b", active=False, control="PV")
    n.add("StorageUnit", "fixed", bus="b", q_set=2.0)
    n.add("Store", "free", bus="b", q_set=2.0, q_min=-3.0, q_max=3.0)
    adapter, ac = reading(n, snapshots=n.snapshots[1:])
    ranges = {name: own[:, 0].tolist() for name, own in at_ports(adapter, ac.reactive_range).items()}
    assert ranges == {
        "cheap": [-60, 60],
        "dear": [-30, 6],
        "small": [-2, 3],
        "sink": [-4, 1],
        "bare": [-np.inf, np.inf],
        "fixed": [2, 2],
        "free": [-3, 3],
        "town": [-12, -12],
        "homes": [-9, -9],
        **{name: [0, 0] for name in ("boiler", "hvdc", "pump", "heat", "bank")},
    }
    assert [name for name, holds in at_ports(adapter, ac.holds_voltage).items() if holds] == [
        "cheap",
        "dear",
        "boiler",
    ]
    assert ac.voltage_range[:, 0].T.tolist() == [[0.94, 1.06], [0.9, 1.06], *[[0.94, 1.06]] * 3, [1, 1]]
    assert [sentence.partition(":")[0] for sentence in ac.assumed] == ["Bus 'b'", "Generator 'bare'"]


def test_at_set_points_the_ranges_describe_the_power_flow():
    n = set_value(meshed(), "Bus", "c", v_mag_pu_set=1.02)
    n.generators["q_set"] = 1.5
    adapter, ac = reading(n, objective="overload")
    reactive, voltage = (at_ports(adapter, part[:, 0]) for part in (ac.reactive_range, ac.port_voltage))
    assert reactive["dear"].tolist() == [-np.inf, np.inf] and voltage["dear"].tolist() == [1.02, 1.02]
    assert reactive["small"].tolist() == [1.5, 1.5] and voltage["small"].tolist() == [0, np.inf]
    assert ac.voltage_range[:, 0, 0].tolist() == [0, np.inf]
    assert ac.assumed == []


def changed(component, name, **values):
    return lambda n: set_value(n, component, name, **values)


def added(component, name, **values):
    return lambda n: n.add(component, name, **values)


def island(carrier):
    def add(n):
        n.add("Bus", ["p", "q"], carrier=carrier)
        n.add("Line", "pq", bus0="p", bus1="q", x=0.01, r=0.01, s_nom=10.0)
        n.add("Link", "feed", bus0="a", bus1="p", p_nom=5.0)

    return add


def slow(*case):
    """The refusal comes after PyPSA has built its model."""
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (changed("Generator", "dear", committable=True), "Generator 'dear': it is committable"),
        (added("StorageUnit", "dam", bus="b"), "through StorageUnit 'dam'.*run_series"),
        (changed("Generator", "dear", ramp_limit_up=0.5), r"Generator 'dear' \(ramp limit\)"),
        (changed("Generator", "dear", e_sum_max=9.0), r"Generator 'dear' \(energy sum\)"),
        (added("GlobalConstraint", "co2", constant=1.0), "GlobalConstraint 'co2'"),
        (changed("Generator", "dear", p_nom_extendable=True), r"Generator 'dear' \(extendable\)"),
        (changed("Line", "ab", x=0.0, r=0.0), "Line 'ab': it has no impedance"),
        (changed("Line", "ab", x=np.inf), "Line 'ab': the impedance is infinite"),
        (changed("Line", "ab", b=np.nan), "Line 'ab': b is NaN"),
        (changed("Line", "ab", phase_shift=5.0), "Line 'ab': it has a phase_shift"),
        (changed("Line", "ab", s_nom_extendable=True), "Line 'ab': it is extendable"),
        (lambda n: with_transformer(n, tap_ratio=-1.0), "Transformer 't': tap_ratio"),
        (island("DC"), "Line 'pq': it ends at a DC bus"),
        (island("heat"), "Line 'pq': it joins buses whose carrier is not 'AC'"),
        (added("Link", "late", bus0="a", bus1="b", delay=1), "Link 'late': .* no delay"),
        (added("ShuntImpedance", "s", bus="b", b=1e-4, sign=1.0), "ShuntImpedance 's': its sign"),
        (added("ShuntImpedance", "s", bus="b", b=np.inf), "ShuntImpedance 's': b is NaN or infinite"),
        (island("AC"), "Bus 'p', 'q': nothing in this island gives reactive power"),
        slow(changed("Load", "town", q_set=np.nan), "Load 'town': q_set is NaN"),
        slow(changed("Generator", "dear", q_min=2.0, q_max=1.0), "Generator 'dear': no reactive power lies"),
        slow(changed("Bus", "b", v_mag_pu_min=1.15), "Bus 'b': v_mag_pu_min is above"),
    ],
)
def test_what_ac_cannot_model_is_refused_by_name(change, message):
    n = triangle()
    change(n)
    with pytest.raises(pps.InputError, match=message) as refusal:
        pps.evaluate(n, power_flow="ac")
    assert 'power_flow="ac"' in str(refusal.value)


@pytest.mark.slow
def test_a_modular_capacity_is_refused():
    n = set_value(triangle(load=[150.0]), "Generator", "dear", p_nom_extendable=True, p_nom_mod=50.0)
    before = contents(n)
    with pytest.raises(pps.InputError, match=r"Generator 'dear': its n_mod is a whole number"):
        pps.evaluate(n, power_flow="ac")
    assert contents(n) == before


@pytest.mark.slow
@needs_new_pypsa
def test_maintenance_is_refused():
    n = set_value(triangle(), "Generator", "dear", maintainable=True)
    with pytest.raises(pps.InputError, match=r"Generator 'dear' \(maintenance\)"):
        pps.evaluate(n, power_flow="ac")
