"""The errors and the warning that the package raises."""

import logging
import warnings

logger = logging.getLogger("pp_switching")


class SwitchingError(Exception):
    """Base of every error that this package raises."""


class InputError(SwitchingError, ValueError):
    """The network, a file or an option is wrong, or holds something that cannot be modelled."""


class InfeasibleError(SwitchingError):
    """No allowed topology has a feasible dispatch."""


class NoSolutionError(SwitchingError):
    """The run ended before anything feasible was found."""


class SwitchingWarning(UserWarning):
    """The call goes on, but its answer may not be what the user expects."""


def warn(message: str) -> None:
    logger.warning(message)
    warnings.warn(message, SwitchingWarning, stacklevel=3)
