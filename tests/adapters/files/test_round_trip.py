"""What write_network writes, read_network reads back with the same names, values and optimum."""

import copy
import csv
import functools
import math
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import pp_switching as pps

pytestmark = pytest.mark.filterwarnings("error::pp_switching.errors.SwitchingWarning")

AWKWARD = [
    ["=E1+Q01", "{=A1}", "@x", "+K1", "-Q2", "'=E1+Q01"],
    ["007", "7", "1.10", "1.1", "1e3", "-1"],
    ["NA", "None", "nan", "True", "#N/A", "Total"],
    [" a", "a", "a;b", 'say "a", b', "two\nlines", "u\N{COMBINING DIAERESIS}"],
]
letters = st.sampled_from("=+-@'\",;|\t\n #.019eEaNüß_")
names = st.lists(
    st.sampled_from([name for group in AWKWARD for name in group]) | st.text(letters, min_size=1, max_size=4),
    min_size=6,
    max_size=6,
    unique=True,
)
figures = st.lists(
    st.floats(1e-12, 1e12) | st.sampled_from([math.nan, math.inf, -math.inf, 0.0]), min_size=3, max_size=3
)
flags = st.lists(st.sampled_from([True, False, None, math.nan]), min_size=3, max_size=3)


def for_any_values(test):
    for group in AWKWARD:
        test = example(names=group, figures=[math.inf, math.nan, 1e-9 / 3], flags=[math.nan, None, True])(
            test
        )
    quick = settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
    return quick(given(names=names, figures=figures, flags=flags)(test))


def through(network, name, inspect=lambda path: None):
    with tempfile.TemporaryDirectory() as folder:
        pps.write_network(network, path := Path(folder, name))
        inspect(path)
        return pps.read_network(path)


def own_columns(names, figures, flags):
    return {
        "code": names[3:],
        "remark": [names[0], None, names[1]],
        "t_max": figures,
        "checked": pd.array(flags, dtype=object),
        "count": [1, 2, 3],
        "crew": pd.array([1, None, 3], dtype="Int64"),
        "built_at": pd.to_datetime(["2001-02-03", None, "2030-01-01"]),
        "=sum": [0.5, 1.5, 2.5],
    }


def assert_same_cells(got, wanted):
    assert got.index.tolist() == wanted.index.tolist()
    assert set(got.columns) == set(wanted.columns)
    for heading, column in wanted.items():
        assert got[heading].isna().tolist() == column.isna().tolist(), heading
        cells = column.dropna().tolist()
        cells = pytest.approx(cells, rel=1e-14, abs=0) if column.dtype.kind == "f" else cells
        assert got[heading].dropna().tolist() == cells, heading


def assert_no_formula(path):
    if path.suffix == ".xlsx":
        book = pytest.importorskip("openpyxl").load_workbook(path)
        assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    for file in path.glob("*.csv") if path.is_dir() else ():
        with file.open(encoding="utf-8", newline="") as text:
            for cell in (cell for row in csv.reader(text) for cell in row if re.match(r"\s*[=+@-]", cell)):
                float(cell)


@functools.cache
def controlled_net():
    """Generator 0 is cheap if it is dispatched, and the profile is too long for one cell of a sheet."""
    from adapters.pandapower.nets import add_gen, add_line, empty, pp
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData

    net = empty()
    pp.create_buses(net, 3, 110.0, geodata=[(0, 0), (1, 0), (0, 1)])
    for start, end in ((0, 1), (1, 2), (0, 2)):
        add_line(net, start, end, mw=500)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=math.inf), "ext_grid", 50)
    add_gen(net, 1, 10, max_mw=20)
    add_gen(net, 2, 20, max_mw=30)
    pp.create_pwl_cost(
        net, pp.create_gen(net, 2, 0, min_p_mw=0, max_p_mw=10), "gen", np.array([[0, 10, 30.0]])
    )
    pp.create_load(net, 2, 100)
    pp.create_group(net, ["line"], [[0, 2]], name="corridor")
    ConstControl(net, "load", "p_mw", [0], ["town"], DFData(pd.DataFrame({"town": np.arange(4000) / 8})))
    return net


@pytest.mark.slow
@pytest.mark.parametrize("name", ["net.json", "net.xlsx"])
@for_any_values
def test_a_pandapower_net(name, names, figures, flags):
    net = copy.deepcopy(controlled_net())
    net.name, net.bus["name"], net.line["name"] = names[0], names[:3], names[3:]
    net.gen["name"] = pd.array([1, None, 3], dtype=object)
    net.gen["controllable"] = pd.array(flags, dtype=object)
    net.poly_cost["redispatch_up_eur_per_mw"], net.ext_grid["slack_weight"] = figures, 0.25
    net.line = net.line.assign(**own_columns(names, figures, flags))
    back = through(net, name, assert_no_formula)

    assert back.name == net.name
    for table in ("bus", "line", "load", "ext_grid", "poly_cost", "group"):
        assert_same_cells(back[table], net[table])
    assert list(map(str, back.gen.name)) == ["1", "None", "3"]
    assert back.controller.object[0].data_source.df["town"].tolist() == (np.arange(4000) / 8).tolist()
    # pandapower dispatches a generator whose flag is true in Python's sense, as NaN is.
    saved = sum(saving for saving, flag in zip((20 * 40, 30 * 30, 10 * 20), flags, strict=True) if flag)
    assert pps.evaluate(back).cost == pytest.approx(100 * 50 - saved)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["net.nc", "folder"])
@for_any_values
def test_a_pypsa_network(name, names, figures, flags):
    n = pytest.importorskip("pypsa").Network(name=names[0])
    buses, others = names[:3], names[3:]
    n.set_snapshots(names[2:4])
    n.add("Bus", buses, v_nom=110.0)
    n.add("Line", others, bus0=buses, bus1=[*buses[1:], buses[0]], x=10.0, s_nom=500.0)
    n.add("Generator", others, bus=buses, p_nom=60.0, marginal_cost=[10, 20, 50], p_max_pu=0.5, carrier=buses)
    n.add("Load", others, bus=buses, p_set=[30.0, 70.0, 100.0])
    # Both series equal PyPSA's defaults, and hide other static values.
    n.generators_t.p_max_pu[others[0]] = 1.0
    n.loads_t.p_set[others[2]] = 0.0
    n.generators.loc[others[1], "p_nom_max"] = math.nan
    for heading, column in own_columns(names, figures, flags).items():
        n.lines[heading] = column
    n.generators["redispatch_up_cost"] = figures
    n.lines["switchable"] = pd.array(flags, dtype=object)
    back = through(n, name, assert_no_formula)

    assert (back.name, back.snapshots.tolist()) == (n.name, names[2:4])
    for table in ("buses", "lines", "generators", "loads"):
        assert_same_cells(getattr(back, table), getattr(n, table))
    assert back.generators_t.p_max_pu.to_dict("list") == {others[0]: [1, 1]}
    assert back.loads_t.p_set.to_dict("list") == {others[2]: [0, 0]}
    if names == AWKWARD[0]:  # PyPSA takes a second to build its model
        assert pps.evaluate(back).cost == pytest.approx(2 * (60 * 10 + 30 * 20 + 10 * 50))


def test_a_series_at_its_default_in_one_scenario():
    n = pytest.importorskip("pypsa").Network()
    n.add("Bus", "a")
    n.add("Load", "town", bus="a", p_set=pd.Series(9.0, n.snapshots))
    n.set_scenarios({"wet": 0.5, "dry": 0.5})
    n.loads_t.p_set["wet", "town"] = 0.0
    n.loads["checked"] = pd.array([True, None], dtype=object)
    back = through(n, "net.nc")
    assert back.loads_t.p_set.iloc[0].to_dict() == {("wet", "town"): 0, ("dry", "town"): 9}
    assert back.loads.checked.dropna().to_dict() == {("wet", "town"): True}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["net.nc", "folder"])
def test_an_own_column_does_not_become_a_standard_one(name):
    n = pytest.importorskip("pypsa").Network()
    n.add("Bus", "a")
    n.add("Load", "town", bus="a", Active=False)
    with pytest.warns(pps.SwitchingWarning, match="'Active' has no effect"):
        assert through(n, name).loads.loc["town", ["active", "Active"]].tolist() == [True, False]


def test_a_changed_standard_type_is_named():
    n = pytest.importorskip("pypsa").Network()
    n.add("Bus", "a")
    n.line_types.loc["Al/St 240/40 4-bundle 380.0", "x_per_length"] = 1.0
    with pytest.warns(pps.SwitchingWarning, match="4-bundle 380.0' in line_types was changed"):
        through(n, "net.nc")
