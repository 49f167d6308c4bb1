"""Write a network with its results, so that the path holds the whole new file or what it held before."""

from pathlib import Path
from typing import Any

from pp_switching.adapters.files.powsybl.saving import original_documents, write_operator_file
from pp_switching.adapters.files.powsybl.unpacking import ARCHIVES, DOCUMENTS
from pp_switching.adapters.files.pypsa.folder import write_folder
from pp_switching.adapters.files.pypsa.netcdf import write_netcdf
from pp_switching.adapters.files.pypsa.notes import NOTES
from pp_switching.adapters.files.source import AnyPath, as_path, import_for
from pp_switching.errors import InputError, SwitchingError
from pp_switching.runtime.atomic import check_folder, replacing
from pp_switching.runtime.quiet import keeping_warning_filters

_FORMATS = {"pandapower": (".json", ".xlsx"), "pypsa": (".nc", "")}
_ADVICE = {
    "pandapower": "A pandapower net is written as .json or .xlsx, or in the format of its operator's file.",
    "pypsa": "A PyPSA network is written as .nc, or as a folder of CSV files if the path has no extension.",
}
_FOR_MATPOWER = (
    "MATPOWER files have no place for these results. To carry a topology back, set BR_STATUS to 0 in "
    "the rows that the opened branches' names give."
)


@keeping_warning_filters()
def write_network(net: Any, path: AnyPath, *, overwrite: bool = False) -> None:
    """Save a network, results included, in the format that the path's extension names.

    A pandapower net goes to ``.json`` or ``.xlsx``; a PyPSA network to ``.nc`` or, where the path has no
    extension, to a folder of CSV files.

    A net from an operator's file can also be written in that file's format, as a copy of it with the net's
    switches, taps and set-points. So call `apply` first, and keep the original where it was read.

    Raises:
        InputError: The format does not suit the network or cannot hold a change to it, the path cannot be
            written, or it exists and `overwrite` is not set.
    """
    target = check_destination(net, path, overwrite=overwrite)
    with replacing(target) as draft:
        try:
            _save(net, as_path(path).suffix.lower(), draft, target)
        except (SwitchingError, OSError, MemoryError):
            raise
        except Exception as error:  # the hosts' writers raise whatever their libraries do
            raise InputError(
                f"Cannot write {path}, as the network holds something that this format cannot "
                f"({type(error).__name__}: {str(error)[:200]}). Remove that, or choose another format."
            ) from error
        check_destination(net, path, overwrite=overwrite)


def check_destination(net: Any, path: AnyPath, *, overwrite: bool = False) -> Path:
    """Raise what `write_network` would for this path, so that a long run need not end in it."""
    host = _host(net)
    suffix = as_path(path).suffix.lower()
    target = as_path(path).resolve()
    if host == "pandapower" and is_operators_format(path):
        original_documents(net, as_path(path))
    elif suffix not in _FORMATS[host]:
        reason = f" {_FOR_MATPOWER}" if suffix in (".m", ".mat") else ""
        raise InputError(f"Cannot write {path}. {_ADVICE[host]}{reason}")
    if not suffix and net.has_scenarios:
        raise InputError(f"Cannot write {path}: PyPSA's CSV folders hold no scenarios. Write a .nc file.")
    check_folder(target.parent, target.name)
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another path, or ask to overwrite it.")
    if target.exists() and not (target.is_file() if suffix else _is_only_a_network(target)):
        kind = "a file" if suffix else "a folder that holds one PyPSA network and nothing else"
        raise InputError(f"{path} is not {kind}, so it is not overwritten. Choose another path.")
    return target


def is_operators_format(path: AnyPath) -> bool:
    return as_path(path).suffix.lower() in (*ARCHIVES, *DOCUMENTS)


def _host(net: Any) -> str:
    for kind in type(net).__mro__:
        package = kind.__module__.partition(".")[0]
        if (package, kind.__name__) in (("pandapower", "pandapowerNet"), ("pypsa", "Network")):
            return package
    raise InputError(f"Expected a pandapower net or a PyPSA Network, not {type(net).__name__}.")


def _is_only_a_network(folder: Path) -> bool:
    if not folder.is_dir():
        return False
    network = import_for(folder, "pypsa", "pypsa").Network()
    tables = {component.list_name for component in network.components.values()}
    tables |= {"network", "snapshots", "investment_periods"}
    return all(
        file.name in ("meta.json", "crs.json", f"{NOTES}.json")
        or (file.suffix == ".csv" and file.stem.partition("-")[0] in tables)
        for file in folder.iterdir()
    )


def _save(net: Any, suffix: str, draft: Path, target: Path) -> None:
    if suffix == ".json":
        from pp_switching.adapters.files.pandapower.json_file import write_json

        write_json(net, draft)
    elif suffix == ".xlsx":
        import_for(target, "openpyxl", "pandapower")
        import_for(target, "xlsxwriter", "pandapower")
        from pp_switching.adapters.files.pandapower.workbook import write_workbook

        write_workbook(net, draft)
    elif suffix == ".nc":
        write_netcdf(net, draft)
    elif suffix:
        write_operator_file(net, draft, target)
    else:
        write_folder(net, draft)
