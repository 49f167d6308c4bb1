"""How pandapower's own loops learn of a failure, and how a net is copied."""

import copy

from pandapower.auxiliary import OPFNotConverged

from pp_switching.adapters.pandapower.tables import Net
from pp_switching.errors import InfeasibleError, InputError, NoSolutionError, SwitchingError


class OPFSwitchingError(SwitchingError, OPFNotConverged):
    """A failure that ``run_timeseries`` and ``run_control`` recognise."""


class OPFInputError(InputError, OPFSwitchingError):
    pass


class OPFInfeasibleError(InfeasibleError, OPFSwitchingError):
    pass


class OPFNoSolutionError(NoSolutionError, OPFSwitchingError):
    pass


_HOST_ERRORS = {
    InputError: OPFInputError,
    InfeasibleError: OPFInfeasibleError,
    NoSolutionError: OPFNoSolutionError,
}


def as_host_error(error: SwitchingError) -> SwitchingError:
    """The same error, which is also an ``OPFNotConverged``."""
    kind = next((host for ours, host in _HOST_ERRORS.items() if isinstance(error, ours)), OPFSwitchingError)
    return kind(*error.args)


def mark_failed(net: Net) -> None:
    """The flags are all that a failed call may change, so they alone say that old tables are not current."""
    net["converged"] = net["OPF_converged"] = False


def copy_network(net: Net) -> Net:
    return copy.deepcopy(net)
