"""CSV tables as spreadsheets save them."""

import numpy as np
import pytest

from pp_switching.adapters.files import read_table
from pp_switching.errors import InputError

RIGHTS = {"columns": ("source", "sink", "max_mw"), "optional": ("kind",), "text": ("source", "sink", "kind")}
PLAIN = "source,sink,max_mw\n007,Süd,1250.5\n2,3,-0.25\n"


def table(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("ü", "u\N{COMBINING DIAERESIS}") + "Total,,1250.25\n",
        PLAIN.replace(",", "\t").replace("\n", "\t\r\n"),
        "source;sink;max_mw\n007;Süd;1250,5\n2;3;-0,25",
        "sep=;\nsource;sink;max_mw\n007;Süd;1.250,5\n2;3;\N{MINUS SIGN}0,25\n",
        "Rights, spring; draft\n\n Source ;SINK;Max MW\n;;\n007;Süd;1 250,5\n\n2;3;-2,5E-1\n;;\n",
        'note,sink,source,max_mw\n"a, b",Süd,007,"1,250.5"\n,3,2,-.25\n',
    ],
    ids=range(8),
)
def test_the_same_rights_however_saved(content, tmp_path):
    rights = table(tmp_path, content, **RIGHTS)
    assert rights[["source", "sink", "max_mw"]].to_numpy().tolist() == [
        ["007", "Süd", 1250.5],
        ["2", "3", -0.25],
    ]


def test_a_profile_has_labels_then_numbers_and_knows_its_lines(tmp_path):
    profile = table(tmp_path, "Loads;;\n;load 0;load 1\n01.02.2030 00:00;1,5;2\n\n01.02.2030 01:00;;1.234\n")
    assert profile.index.tolist() == [3, 5]
    assert profile.iloc[:, 0].tolist() == ["01.02.2030 00:00", "01.02.2030 01:00"]
    np.testing.assert_array_equal(profile[["load 0", "load 1"]], [[1.5, 2], [np.nan, 1234]])


@pytest.mark.parametrize(
    ("name", "encoding", "line"), [("Süd", "cp1252", 2), ("Łódź", "cp1250", 2), ("Łódź", "utf-16", 1)]
)
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_an_encoding_is_named_and_never_guessed(name, encoding, line, line_end, tmp_path):
    content = PLAIN.replace("Süd", name).replace("\n", line_end).encode(encoding)
    with pytest.raises(InputError, match=f'line {line} does not decode.*"{encoding}"'):
        table(tmp_path, content, **RIGHTS)
    assert table(tmp_path, content, encoding=encoding, **RIGHTS).sink[2] == name


@pytest.mark.parametrize("encoding", ["polish", "", "hex", 1250])
def test_an_unknown_encoding_is_refused(encoding, tmp_path):
    with pytest.raises(InputError, match="is not an encoding"):
        table(tmp_path, PLAIN, encoding=encoding)


def test_a_doubtful_mark_is_settled_by_the_option(tmp_path):
    content = "source;sink;max_mw\n1;2;1.234\n"
    with pytest.raises(InputError, match=r"line 2: 1\.234 may have a decimal mark or a thousands mark"):
        table(tmp_path, content, **RIGHTS)
    assert [table(tmp_path, content, decimal=mark, **RIGHTS).max_mw[2] for mark in ".,"] == [1.234, 1234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("source;sink;max_mw\n1;2;1,5\n1;2;2.5\n", "decimal point on line 3.*decimal comma on line 2"),
        ("source,sink,max_mw\n1,2,1,5\n", "line 2: 4 values under 3 headings"),
        ("source,sink,max_mw\n1,2,1\n1,2", "line 3: 2 values under 3 headings"),
        ("source,sink,max_mw\n1,2,5 kW\n", "line 2: '5 kW' under 'max_mw' is not a number"),
        ("source,target,max_mw\n1,2,5\n", "no column 'sink'"),
        ("source,sink,max_mw,Max-MW\n1,2,5,6\n", "'max_mw' heads two columns"),
        ("source,sink,max_mw\n", "no rows"),
        (b"PK\x03\x04\x14\0\0\0\x08\0", "not a text file"),
    ],
    ids=range(8),
)
def test_a_faulty_table_is_refused_with_its_cause(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        table(tmp_path, content, **RIGHTS)
