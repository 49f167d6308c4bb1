"""Everything that knows a host. Each host is imported only when one of its networks arrives."""

from typing import Any

from pp_switching.adapters.protocol import Adapter, Host, Updatable
from pp_switching.errors import InputError

__all__ = ["Adapter", "Host", "Updatable", "host_of"]


def host_of(net: Any) -> Host:
    classes = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(net).__mro__}
    if ("pandapower", "pandapowerNet") in classes:
        from pp_switching.adapters import pandapower

        return pandapower
    if ("pypsa", "Network") in classes:
        from pp_switching.adapters import pypsa

        return pypsa
    raise InputError(
        f"Expected a pandapower net or a PyPSA Network, not {type(net).__name__}. "
        "Load a file with read_network(path) first."
    )
