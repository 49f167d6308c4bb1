"""pandapower's JSON and Excel files, in and out."""

import pandas as pd
import pytest
from hosts.pandapower.nets import fresh, pp, triangle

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


@pytest.mark.parametrize("name", ["net.json", "NET.XLSX"])
def test_a_round_trip_keeps_the_results_and_the_problem(name, tmp_path):
    pps.write_network(solved(), tmp_path / name)
    assert [file.name for file in tmp_path.iterdir()] == [name]
    net = pps.read_network(tmp_path / name)
    pd.testing.assert_frame_equal(net.res_switching, solved().res_switching, check_index_type=False)
    assert pps.run_ots(net).cost == pytest.approx(20 * 4 + 80 * 10)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_in_another_encoding(encoding, tmp_path):
    (tmp_path / "net.json").write_text(pp.to_json(solved()), encoding=encoding, newline="\r\n")
    assert pps.read_network(tmp_path / "net.json").bus.name.tolist() == ["Süd", "Nord", "Ost"]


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
        (1, "max_loading_percent", "limit", "no heading max_loading_percent. Headings belong in row 1"),
    ],
)
def test_a_doubtful_cell_is_named(row, heading, value, message, tmp_path):
    path = edited_workbook(tmp_path, lambda sheet, column: sheet.cell(row, column[heading], value))
    with pytest.raises(pps.InputError, match=message):
        pps.read_network(path)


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
