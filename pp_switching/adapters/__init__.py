"""Import paths of release 0.1. The code is in `pp_switching.hosts` and `pp_switching.io`."""

from pp_switching.adapters import files

__all__ = ["files"]
