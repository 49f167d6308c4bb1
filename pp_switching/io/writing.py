"""Write a network with its results, so that the path holds the whole new file or what it held before."""

from pathlib import Path
from typing import Any

from pp_switching.core.errors import InputError
from pp_switching.io.source import AnyPath, as_path, import_for
from pp_switching.runtime.atomic import replacing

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
    with replacing(target) as draft:
        _save(net, as_path(path).suffix.lower(), draft, target)
        check_destination(net, path, overwrite=overwrite)


def check_destination(net: Any, path: AnyPath, *, overwrite: bool = False) -> Path:
    """Raise what `write_network` would for this path, so that a long run need not end in it."""
    host = _host(net)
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
        file.name in ("meta.json", "crs.json")
        or (file.suffix == ".csv" and file.stem.partition("-")[0] in tables)
        for file in folder.iterdir()
    )


def _save(net: Any, suffix: str, draft: Path, target: Path) -> None:
    if suffix == ".json":
        import_for(target, "pandapower", "pandapower").to_json(net, str(draft))
    elif suffix == ".xlsx":
        import_for(target, "xlsxwriter", "pandapower")
        with draft.open("wb") as file:
            import_for(target, "pandapower", "pandapower").to_excel(net, file)
    elif suffix == ".nc":
        net.export_to_netcdf(draft)
    else:
        draft.mkdir()
        net.export_to_csv_folder(draft)
