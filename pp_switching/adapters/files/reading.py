"""Read a network from a file, by its extension."""

import contextlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from pp_switching.adapters import host_of
from pp_switching.adapters.files.matpower.case import checked_case
from pp_switching.adapters.files.matpower.matlab import read_m, read_mat
from pp_switching.adapters.files.powsybl.loading import read_operator_file
from pp_switching.adapters.files.powsybl.unpacking import ARCHIVES, DOCUMENTS, network_files
from pp_switching.adapters.files.pypsa.folder import import_folder
from pp_switching.adapters.files.pypsa.netcdf import ONE_AT_A_TIME, import_netcdf
from pp_switching.adapters.files.source import (
    MEGABYTE,
    SIZE_LIMIT,
    AnyPath,
    as_input_error,
    as_path,
    check_file,
    check_size,
    import_for,
    read_text,
)
from pp_switching.errors import InputError
from pp_switching.runtime.quiet import keeping_warning_filters

_SERIES_SIZE_LIMIT = 4000 * MEGABYTE  # a PyPSA network may hold years of time series
_FORMATS = (
    "MATPOWER .m or .mat, pandapower .json or .xlsx, PyPSA .nc or a folder of PyPSA's CSV files, CGMES as "
    ".zip or a folder, UCTE-DEF .uct, PSS/E .raw, or .xiidm"
)
NETWORK_SUFFIXES = (".m", ".mat", ".json", ".xlsx", ".nc", *ARCHIVES, *DOCUMENTS)
_MAY_HOLD_PICKLES = (".p", ".pkl", ".pickle", ".h5", ".hdf5")


@keeping_warning_filters()
def read_network(path: AnyPath, *, encoding: str | None = None) -> Any:
    """Read a network from a file.

    MATPOWER files (``.m``, ``.mat``) and pandapower files (``.json``, ``.xlsx``) give a pandapower net.
    So do grid operators' files, with the extra ``powsybl``: CGMES (``.zip``, or a folder), UCTE-DEF
    (``.uct``), PSS/E (``.raw``, ``.rawx``) and XIIDM (``.xiidm``, ``.jiidm``).
    PyPSA files (``.nc``, or a folder of CSV files) give a PyPSA ``Network``.

    Args:
        path: The file or folder.
        encoding: That of a text file which is not in UTF-8, such as ``"cp1250"``. XML and binary formats
            declare their own.

    Raises:
        InputError: The file is missing, too large, cut short, foreign, or holds what cannot be read.
    """
    file = as_path(path)
    suffix = file.suffix.lower()
    if file.is_dir():
        return _read_folder(file, encoding)
    if suffix in _MAY_HOLD_PICKLES:
        raise InputError(
            f"{file} is not read, as loading this format can run code. If you trust the file, load it in "
            "Python with pandapower or PyPSA, and save it as .json or .nc."
        )
    check_file(file, _SERIES_SIZE_LIMIT if suffix == ".nc" else SIZE_LIMIT)
    if suffix in (".m", ".mat"):
        return _read_matpower(file, encoding)
    if suffix == ".json":
        return _read_pandapower_json(file, encoding)
    if suffix == ".xlsx":
        return _read_pandapower_excel(file)
    if suffix == ".nc":
        return _read_pypsa_netcdf(file)
    if suffix in (*ARCHIVES, *DOCUMENTS):
        return read_operator_file(file, encoding)
    raise InputError(f"{file} is in no known format. Give {_FORMATS}.")


def networks_in(folder: Path) -> list[Path]:
    """The files and folders there that `read_network` would take, by their names."""
    with as_input_error(f"The folder {folder} cannot be listed", "Check its permissions and its links."):
        return [
            path
            for path in folder.iterdir()
            if not path.name.startswith(".")
            and (
                (path / "buses.csv").is_file() or network_files(path)
                if path.is_dir()
                else path.suffix.lower() in NETWORK_SUFFIXES
            )
        ]


def _opening(path: Path, kind: str) -> contextlib.AbstractContextManager[None]:
    return as_input_error(f"{path} is damaged, cut short or not {kind}", "Save or download it again.")


def _building(path: Path, host: str) -> contextlib.AbstractContextManager[None]:
    return as_input_error(
        f"{path} could be opened, but {host} cannot make a network of what it holds",
        f"Correct what the message in brackets names, or save the network again with this version of {host}.",
    )


def _read_matpower(path: Path, encoding: str | None) -> Any:
    case = checked_case(path, read_m(path, encoding) if path.suffix.lower() == ".m" else read_mat(path))
    import_for(path, "pandapower", "pandapower")
    from pp_switching.adapters.files.matpower.network import to_net

    return to_net(case)


def _read_pandapower_json(path: Path, encoding: str | None) -> Any:
    try:
        content = json.loads(read_text(path, encoding))
    except json.JSONDecodeError as error:
        is_cut = error.msg.startswith("Unterminated") or not error.doc[error.pos :].strip()
        raise InputError(
            f"{path} is cut short. Save or download it again."
            if is_cut
            else f"{path} is not valid JSON ({error}). Correct that place, or save the net again."
        ) from error
    except RecursionError:
        content = None
    if isinstance(content, dict) and {"version", "caseDate", "sourceFormat"} <= content.keys():
        return read_operator_file(path, encoding)
    # Old versions of pandapower saved the tables with no wrapper.
    if not isinstance(content, dict) or not (
        content.get("_class") == "pandapowerNet" or {"bus", "line", "ext_grid"} <= content.keys()
    ):
        raise InputError(f"{path} is JSON but not a pandapower net. Save one with pandapower.to_json.")
    import_for(path, "pandapower", "pandapower")
    from pp_switching.adapters.files.pandapower.json_file import read_json

    with _building(path, "pandapower"):
        return _with_buses(path, read_json(path, content), "bus")


def _read_pandapower_excel(path: Path) -> Any:
    with _opening(path, "an Excel workbook"), zipfile.ZipFile(path) as archive:
        check_size(path, sum(part.file_size for part in archive.infolist()), SIZE_LIMIT)
    for library in ("openpyxl", "pandapower"):
        import_for(path, library, "pandapower")
    from pp_switching.adapters.files.pandapower.workbook import read_sheets, read_workbook

    with _opening(path, "an Excel workbook"):
        sheets = read_sheets(path)
    with _building(path, "pandapower"):
        return _with_buses(path, read_workbook(path, sheets), "bus")


def _read_pypsa_netcdf(path: Path) -> Any:
    pypsa = import_for(path, "pypsa", "pypsa")
    with _opening(path, "a PyPSA network"), ONE_AT_A_TIME:
        data = xr.load_dataset(path.resolve(), engine="netcdf4")
    network = pypsa.Network()
    with _building(path, "PyPSA"), _offline(pypsa):
        if "buses_i" in data:
            import_netcdf(network, path, data)
    return _with_buses(path, network, "buses")


def _read_folder(path: Path, encoding: str | None) -> Any:
    with as_input_error(f"The folder {path} cannot be listed", "Check its permissions and its links."):
        tables = [file for file in path.iterdir() if file.suffix.lower() == ".csv"]
        check_size(path, sum(file.stat().st_size for file in tables), _SERIES_SIZE_LIMIT)
        others = network_files(path)
    if not any(file.stem.lower() == "buses" for file in tables):
        if others:
            return read_operator_file(path, encoding)
        raise InputError(f"{path} is a folder with no buses.csv and no CGMES files. Give {_FORMATS}.")
    pypsa = import_for(path, "pypsa", "pypsa")
    network = pypsa.Network()
    with _building(path, "PyPSA"), _offline(pypsa):
        import_folder(network, path, encoding)
    return _with_buses(path, network, "buses")


@contextlib.contextmanager
def _offline(pypsa: Any) -> Iterator[None]:
    """PyPSA would otherwise ask the internet for a newer version of itself."""
    with ONE_AT_A_TIME, pypsa.option_context("general.allow_network_requests", False):
        yield


def _with_buses(path: Path, network: Any, table: str) -> Any:
    if not len(getattr(network, table)):
        raise InputError(f"{path} holds no buses, so it is not a network. Add them, or give another file.")
    host_of(network).expire_loaded_results(network)
    return network
