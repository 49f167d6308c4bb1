"""pandapower's JSON and Excel files, in and out."""

import json

import pandas as pd
import pytest
from adapters.pandapower.nets import fresh, pp, triangle

import pp_switching as pps

openpyxl = pytest.importorskip("openpyxl")


@fresh
def solved():
    net = triangle()
    net.bus["name"] = ["Süd", "Nord", "Ost"]
    pp.create_pwl_cost(
        net, pp.create_gen(net, 1, 0.0, min_p_mw=0, max_p_mw=30), "gen", [[0, 20, 4], [20, 30, 60]]
    )
    pps.run_ots(net)
    return net


@pytest.mark.slow
@pytest.mark.parametrize("name", ["net.json", "NET.XLSX"])
def test_a_round_trip_keeps_the_results_and_the_problem(name, tmp_path):
    pps.write_network(solved(), tmp_path / name)
    assert [file.name for file in tmp_path.iterdir()] == [name]
    net = pps.read_network(tmp_path / name)
    pd.testing.assert_frame_equal(net.res_switching, solved().res_switching, check_index_type=False)
    assert pps.run_ots(net).cost == pytest.approx(20 * 4 + 80 * 10)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_json_in_another_encoding(encoding, tmp_path):
    text = pp.to_json(solved()).replace("\\\\u00fc", "ü")
    assert "Süd" in text
    (tmp_path / "net.json").write_text(text, encoding=encoding, newline="\r\n")
    named = None if encoding == "utf-8-sig" else encoding
    assert pps.read_network(tmp_path / "net.json", encoding=named).bus.name.tolist() == ["Süd", "Nord", "Ost"]


def edited_workbook(tmp_path, edit):
    path = tmp_path / "net.xlsx"
    pps.write_network(triangle(), path)
    book = openpyxl.load_workbook(path)
    edit(book["line"], {cell.value: cell.column for cell in book["line"][1]})
    book.save(path)
    return path


def test_a_workbook_edited_by_hand(tmp_path):
    def edit(sheet, column):
        sheet.cell(2, column["in_service"], "FALSE")
        sheet.cell(3, column["x_ohm_per_km"], "12.5")
        sheet.cell(1, column["max_loading_percent"], " Max Loading Percent")
        sheet.insert_rows(3)

    lines = pps.read_network(edited_workbook(tmp_path, edit)).line
    assert lines.in_service.to_dict() == {0: False, 1: True, 2: True}
    assert lines.x_ohm_per_km.tolist() == [10, 12.5, 10]
    assert lines.max_loading_percent.tolist() == [100] * 3


@pytest.mark.parametrize(
    ("row", "heading", "value", "message"),
    [
        (3, "in_service", "", "in_service of line 1 must be TRUE or FALSE"),
        (3, "max_i_ka", "0,5", "max_i_ka of line 1 must be a number, not '0,5'"),
        (3, "max_loading_percent", "#REF!", r"sheet line: cell \w3 holds the error #REF!"),
        (3, "max_loading_percent", "=2*40", r"cell \w3 holds a formula with no saved value"),
        (1, "max_loading_percent", "limit", "sheet line has no heading max_loading_percent"),
    ],
)
def test_a_doubtful_cell_is_named(row, heading, value, message, tmp_path):
    path = edited_workbook(tmp_path, lambda sheet, column: sheet.cell(row, column[heading], value))
    with pytest.raises(pps.InputError, match=message):
        pps.read_network(path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["net.json", "net.xlsx"])
def test_a_file_cut_short(name, tmp_path):
    pps.write_network(triangle(), path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(pps.InputError, match="cut short"):
        pps.read_network(path)


def test_nothing_is_overwritten_unasked(tmp_path):
    (path := tmp_path / "net.json").write_text("mine")
    with pytest.raises(pps.InputError, match="exists already"):
        pps.write_network(triangle(), path)
    assert path.read_text() == "mine"
    pps.write_network(triangle(), path, overwrite=True)
    assert len(pp.from_json(str(path)).line) == 3


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(draft, text, **options):
        draft.write_bytes(b"{")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "net.json").write_text("mine")
    monkeypatch.setattr(type(path), "write_text", fill_the_disk)
    with pytest.raises(pps.InputError, match="No space left"):
        pps.write_network(triangle(), path, overwrite=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("net.json", "mine")]


@pytest.mark.parametrize(
    ("name", "message"),
    [("net.m", "json.*BR_STATUS"), ("net.nc", ".json or .xlsx"), ("no/net.json", "does not exist")],
)
def test_a_path_that_cannot_be_written(name, message, tmp_path):
    with pytest.raises(pps.InputError, match=message):
        pps.write_network(triangle(), tmp_path / name)


def add_column(sheet, heading, *cells):
    at = sheet.max_column + 1
    for row, cell in enumerate([heading, *cells], 1):
        sheet.cell(row, at, cell)


def test_columns_added_by_hand_get_their_types(tmp_path):
    def edit(sheet, column):
        add_column(sheet, "Switchable", "FALSE", True, 1)
        add_column(sheet, "age", "12", 3.5, None)
        add_column(sheet, "code", "007", "1", "2")
        add_column(sheet, "km", "1.250,5", "2,25", 3)
        add_column(sheet, "doubtful", "1,250", "2,125", "3")
        costs = sheet.parent["poly_cost"]
        # pandapower 3.4 has no such column, so there it comes last.
        at = [*(cell.value for cell in costs[1]), "redispatch_up_eur_per_mw"].index(
            "redispatch_up_eur_per_mw"
        ) + 1
        costs.cell(1, at, "Redispatch up EUR per MW")
        costs.cell(2, at, " 12.5")

    net = pps.read_network(edited_workbook(tmp_path, edit))
    assert net.line.switchable.tolist() == [False, True, True]
    assert net.line.age.fillna(-1).tolist() == [12, 3.5, -1]
    assert net.line.km.tolist() == [1250.5, 2.25, 3]
    assert net.line.doubtful.tolist() == ["1,250", "2,125", "3"]
    assert net.line.code.tolist() == ["007", "1", "2"]
    assert net.poly_cost.redispatch_up_eur_per_mw.fillna(-1).tolist() == [12.5, -1]


def test_what_looks_meant_but_is_not_used_is_named(tmp_path):
    def edit(sheet, column):
        add_column(sheet, "swichable", True, True, False)
        add_column(sheet, "slack_weight", 1, 1, 1)
        add_column(sheet, "redispatch_up_cost")
        add_column(sheet, None, "see note")
        sheet.parent.create_sheet("Storages")

    with pytest.warns(pps.SwitchingWarning) as caught:
        pps.read_network(edited_workbook(tmp_path, edit))
    assert not any("redispatch" in str(warning.message) for warning in caught)
    for text in ("stands for switchable", "read only in gen", "no heading", "sheet 'Storages' has no effect"):
        assert sum(text in str(warning.message) for warning in caught) == 1


def test_a_table_under_a_title_with_its_index_moved(tmp_path):
    def edit(sheet, column):
        sheet.move_range("A2:A4", cols=sheet.max_column)
        sheet.insert_rows(1, 2)
        sheet["B1"] = "Lines of 2030"

    lines = pps.read_network(edited_workbook(tmp_path, edit)).line
    pd.testing.assert_frame_equal(lines, triangle().line)


def test_a_workbook_with_the_coordinates_of_pandapower_2(tmp_path):
    def edit(sheet, column):
        for name, rows in (
            ("bus_geodata", [[None, "x", "y"], [2, 8.5, 47]]),
            ("line_geodata", [[None, "x0", "y0", "x1", "y1"], [1, 0, 1, 2, 3]]),
        ):
            for row in rows:
                (sheet.parent[name] if name in sheet.parent else sheet.parent.create_sheet(name)).append(row)

    net = pps.read_network(edited_workbook(tmp_path, edit))
    assert json.loads(net.bus.geo[2]) == {"type": "Point", "coordinates": [8.5, 47]}
    assert json.loads(net.line.geo[1])["coordinates"] == [[0, 1], [2, 3]]
    assert pps.evaluate(net).cost == pytest.approx(pps.evaluate(triangle()).cost)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda sheet, _: sheet.parent.remove(sheet), "the sheet line is listed in the sheet dtypes but"),
        (lambda sheet, _: sheet.delete_cols(1), "sheet line starts with the column .* the index is missing"),
        (lambda sheet, _: sheet.cell(3, 1, "new"), "sheet line: cell A3 holds 'new'"),
    ],
    ids=range(3),
)
def test_a_faulty_sheet_is_named_and_not_called_damaged(edit, message, tmp_path):
    with pytest.raises(pps.InputError, match=message):
        pps.read_network(edited_workbook(tmp_path, edit))


def test_json_with_numbers_as_text(tmp_path):
    net, path = triangle(), tmp_path / "net.json"
    net.sn_mva, net.ext_grid["slack_weight"] = "100", "0.5"
    pp.to_json(net, str(path))
    back = pps.read_network(path)
    assert (back.sn_mva, back.ext_grid.slack_weight.tolist()) == (100, [0.5])
    path.write_text(path.read_text().replace('"sn_mva": "100"', '"sn_mva": null'))
    with pytest.raises(pps.InputError, match="sn_mva must be a positive number, but is empty"):
        pps.read_network(path)
