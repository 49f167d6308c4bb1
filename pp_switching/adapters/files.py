"""A released import path."""

from pp_switching.io import read_network, read_table, write_network

__all__ = ["read_network", "read_table", "write_network"]
