"""Files as people have them: networks of MATPOWER, pandapower, PyPSA and grid operators, and CSV tables."""

from pp_switching.adapters.files.delimited import read_table
from pp_switching.adapters.files.reading import read_network
from pp_switching.adapters.files.writing import check_destination, write_network

__all__ = ["check_destination", "read_network", "read_table", "write_network"]
