"""Prices any topology of a problem, and accepts or rejects it by the AC power flow of the host."""
