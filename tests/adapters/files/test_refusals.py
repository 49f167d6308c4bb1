"""Paths that hold no network are refused before any host is imported."""

import pytest

import pp_switching as pps
from pp_switching.adapters.files.source import SIZE_LIMIT


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", b"anything", "can run code"),
        ("net.h5", b"anything", "can run code"),
        ("net.dgs", b"0, 100.0", "no known format"),
        ("net.json", b'{"bus": {"1": {}}, "baseMVA": 100}', "not a pandapower net"),
        ("net.json", b'{"_class": "pandapowerNet", "_obj', "cut short"),
        ("net.xlsx", b"bus,kv", "not an Excel workbook"),
        ("net.mat", b"function mpc = case9\n" * 20, "not a MATLAB file"),
        ("net.mat", b"MATLAB 7.3".ljust(124) + b"\x00\x02IM" + bytes(400), "7.3.*-v7"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_foreign_file(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(pps.InputError, match=message):
        pps.read_network(tmp_path / name)


def test_paths_with_no_file(tmp_path):
    for path, message in (
        (tmp_path / "case.m", "does not exist"),
        (tmp_path, "no buses.csv"),
        (None, "path"),
    ):
        with pytest.raises(pps.InputError, match=message):
            pps.read_network(path)


def test_a_file_above_the_size_limit(tmp_path):
    with (path := tmp_path / "case.m").open("wb") as file:
        file.truncate(SIZE_LIMIT + 10**6)
    with pytest.raises(pps.InputError, match="251 MB, above the limit of 250 MB"):
        pps.read_network(path)
