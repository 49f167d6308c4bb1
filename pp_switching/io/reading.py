"""Read a network from a file, by its extension."""

import contextlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pp_switching.core.errors import InputError, SwitchingError
from pp_switching.io.matlab import read_m, read_mat
from pp_switching.io.matpower_case import checked_case
from pp_switching.io.pypsa_folder import import_folder
from pp_switching.io.source import (
    MEGABYTE,
    SIZE_LIMIT,
    AnyPath,
    as_path,
    check_file,
    check_size,
    import_for,
    read_text,
)

_SERIES_SIZE_LIMIT = 4000 * MEGABYTE  # a PyPSA network may hold years of time series
_FORMATS = "MATPOWER .m or .mat, pandapower .json or .xlsx, PyPSA .nc or a folder of PyPSA's CSV files"
_MAY_HOLD_PICKLES = (".p", ".pkl", ".pickle", ".h5", ".hdf5")


def read_network(path: AnyPath) -> Any:
    """Read a network from a file.

    MATPOWER files (``.m``, ``.mat``) and pandapower files (``.json``, ``.xlsx``) give a pandapower net.
    PyPSA files (``.nc``, or a folder of CSV files) give a PyPSA ``Network``.

    Raises:
        InputError: The file is missing, too large, cut short, foreign, or holds what cannot be read.
    """
    file = as_path(path)
    suffix = file.suffix.lower()
    if file.is_dir():
        return _read_pypsa_folder(file)
    if suffix in _MAY_HOLD_PICKLES:
        raise InputError(
            f"{file} is not read, as loading this format can run code. If you trust the file, load it in "
            "Python with pandapower or PyPSA, and save it as .json or .nc."
        )
    check_file(file, _SERIES_SIZE_LIMIT if suffix == ".nc" else SIZE_LIMIT)
    if suffix not in _READERS:
        raise InputError(f"{file} is in no known format. Give {_FORMATS}.")
    return _READERS[suffix](file)


@contextlib.contextmanager
def _as_input_error(path: Path, kind: str) -> Iterator[None]:
    """The hosts' readers raise whatever their parsers do."""
    try:
        yield
    except (SwitchingError, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise InputError(f"{path} is damaged, cut short or not {kind} ({cause}). Save it again.") from error


def _read_matpower(path: Path) -> Any:
    case = checked_case(path, read_m(path) if path.suffix.lower() == ".m" else read_mat(path))
    import_for(path, "pandapower", "pandapower")
    from pp_switching.io.matpower import to_net

    return to_net(case)


def _read_pandapower_json(path: Path) -> Any:
    text = read_text(path)
    with _as_input_error(path, "JSON"):
        content = json.loads(text)
    # Old versions of pandapower saved the tables with no wrapper.
    if not isinstance(content, dict) or not (
        content.get("_class") == "pandapowerNet" or {"bus", "line", "ext_grid"} <= content.keys()
    ):
        raise InputError(f"{path} is JSON but not a pandapower net. Save one with pandapower.to_json.")
    pandapower = import_for(path, "pandapower", "pandapower")
    with _as_input_error(path, "a pandapower net"):
        return _with_buses(path, pandapower.from_json_string(text, convert=True), "bus")


def _read_pandapower_excel(path: Path) -> Any:
    with _as_input_error(path, "an Excel workbook"), zipfile.ZipFile(path) as archive:
        check_size(path, sum(part.file_size for part in archive.infolist()), SIZE_LIMIT)
    import_for(path, "openpyxl", "pandapower")
    import_for(path, "pandapower", "pandapower")
    from pp_switching.io.workbook import read_workbook

    with _as_input_error(path, "a pandapower workbook"):
        return _with_buses(path, read_workbook(path), "bus")


def _read_pypsa_netcdf(path: Path) -> Any:
    pypsa = import_for(path, "pypsa", "pypsa")
    network = pypsa.Network()
    with _as_input_error(path, "a PyPSA network"), _offline(pypsa):
        network.import_from_netcdf(path.resolve())
    return _with_buses(path, network, "buses")


def _read_pypsa_folder(path: Path) -> Any:
    with _as_input_error(path, "a readable folder"):
        tables = [file for file in path.iterdir() if file.suffix.lower() == ".csv"]
        check_size(path, sum(file.stat().st_size for file in tables), _SERIES_SIZE_LIMIT)
    if not any(file.stem.lower() == "buses" for file in tables):
        raise InputError(f"{path} is a folder with no buses.csv. Give {_FORMATS}.")
    pypsa = import_for(path, "pypsa", "pypsa")
    network = pypsa.Network()
    with _as_input_error(path, "a PyPSA network"), _offline(pypsa):
        import_folder(network, path)
    return _with_buses(path, network, "buses")


def _offline(pypsa: Any) -> contextlib.AbstractContextManager[None]:
    """PyPSA would otherwise ask the internet for a newer version of itself."""
    return pypsa.option_context("general.allow_network_requests", False)


def _with_buses(path: Path, network: Any, table: str) -> Any:
    if not len(getattr(network, table)):
        raise InputError(f"{path} holds no buses, so it is not a network. Give {_FORMATS}.")
    return network


_READERS = {
    ".m": _read_matpower,
    ".mat": _read_matpower,
    ".json": _read_pandapower_json,
    ".xlsx": _read_pandapower_excel,
    ".nc": _read_pypsa_netcdf,
}
