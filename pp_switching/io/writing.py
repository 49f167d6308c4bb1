"""Write a network with its results, so that the path holds the whole new file or what it held before."""

import tempfile
from pathlib import Path
from typing import Any

from pp_switching.core.errors import InputError
from pp_switching.hosts import host_of
from pp_switching.io.source import AnyPath, as_path, import_for

_FORMATS = {"pandapower": (".json", ".xlsx"), "pypsa": (".nc", "")}
_ADVICE = {
    "pandapower": "A pandapower net is written as .json or .xlsx.",
    "pypsa": "A PyPSA network is written as .nc, or as a folder of CSV files if the path has no extension.",
}
_FOR_MATPOWER = (
    "MATPOWER files have no place for these results. To carry a topology back, set BR_STATUS to 0 in "
    "the rows that the opened branches' names give."
)


def write_network(net: Any, path: AnyPath, *, overwrite: bool = False) -> None:
    """Save a network, results included, in the format that the path's extension names.

    A pandapower net goes to ``.json`` or ``.xlsx``; a PyPSA network to ``.nc`` or, where the path has no
    extension, to a folder of CSV files.

    Raises:
        InputError: The format does not suit the network, the path cannot be written, or it exists and
            `overwrite` is not set.
    """
    target = check_destination(net, path, overwrite=overwrite)
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".writing-") as scratch:
            draft = Path(scratch) / f"network{as_path(path).suffix.lower()}"
            _save(net, draft, target)
            check_destination(net, path, overwrite=overwrite)
            _move(draft, target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error


def check_destination(net: Any, path: AnyPath, *, overwrite: bool = False) -> Path:
    """Raise what `write_network` would for this path, so that a long run need not end in it."""
    host = host_of(net).__name__.rpartition(".")[2]
    suffix = as_path(path).suffix.lower()
    target = as_path(path).resolve()
    if suffix not in _FORMATS[host]:
        reason = f" {_FOR_MATPOWER}" if suffix in (".m", ".mat") else ""
        raise InputError(f"Cannot write {path}. {_ADVICE[host]}{reason}")
    if not suffix and net.has_scenarios:
        raise InputError(f"Cannot write {path}: PyPSA's CSV folders hold no scenarios. Write a .nc file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it.")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another path, or ask to overwrite it.")
    if target.exists() and not (target.is_file() if suffix else _is_only_a_network(target)):
        kind = "a file" if suffix else "a folder that holds one PyPSA network and nothing else"
        raise InputError(f"{path} is not {kind}, so it is not overwritten. Choose another path.")
    return target


def _is_only_a_network(folder: Path) -> bool:
    if not folder.is_dir():
        return False
    network = import_for(folder, "pypsa", "pypsa").Network()
    tables = {component.list_name for component in network.components.values()}
    tables |= {"network", "snapshots", "investment_periods"}
    return all(
        file.name in ("meta.json", "crs.json")
        or (file.suffix == ".csv" and file.stem.partition("-")[0] in tables)
        for file in folder.iterdir()
    )


def _save(net: Any, draft: Path, target: Path) -> None:
    if draft.suffix == ".json":
        import_for(target, "pandapower", "pandapower").to_json(net, str(draft))
    elif draft.suffix == ".xlsx":
        import_for(target, "xlsxwriter", "pandapower")
        import_for(target, "pandapower", "pandapower").to_excel(net, str(draft))
    elif draft.suffix == ".nc":
        net.export_to_netcdf(draft)
    else:
        draft.mkdir()
        net.export_to_csv_folder(draft)


def _move(draft: Path, target: Path) -> None:
    if not target.is_dir():
        draft.replace(target)
        return
    # A folder cannot be replaced in one step, so the old one steps aside and returns if the new one fails.
    old = target.rename(draft.with_name("replaced"))
    try:
        draft.rename(target)
    except BaseException:
        old.rename(target)
        raise
