"""Everything that knows a host. Each host is imported only when one of its networks arrives."""

import sys
from typing import Any

from packaging.specifiers import SpecifierSet

from pp_switching.adapters.protocol import Adapter, Host, Updatable
from pp_switching.errors import InputError

__all__ = ["Adapter", "Host", "Updatable", "check_version", "host_of"]

VERSIONS = {"pandapower": ">=3.4,<3.6", "pypsa": ">=1.2"}
"""As in pyproject.toml, whose bounds do not reach a host that was installed without our extra."""


def check_version(host: str) -> None:
    """For a host that has been imported."""
    found = sys.modules[host].__version__
    if not SpecifierSet(VERSIONS[host]).contains(found, prereleases=True):
        raise InputError(
            f"{host} {found} is installed, but pp_switching works with {host}{VERSIONS[host]}. "
            f'Install such a version with: pip install "pp_switching[{host}]"'
        )


def host_of(net: Any) -> Host:
    classes = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(net).__mro__}
    if ("pandapower", "pandapowerNet") in classes:
        check_version("pandapower")
        from pp_switching.adapters import pandapower

        return pandapower
    if ("pypsa", "Network") in classes:
        check_version("pypsa")
        from pp_switching.adapters import pypsa

        return pypsa
    raise InputError(
        f"Expected a pandapower net or a PyPSA Network, not {type(net).__name__}. "
        "Load a file with read_network(path) first."
    )
