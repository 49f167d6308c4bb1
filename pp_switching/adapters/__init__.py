"""Import paths of release 0.1. The code is in `pp_switching.hosts` and `pp_switching.io`."""
