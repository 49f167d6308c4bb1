"""Optimal transmission switching for pandapower and PyPSA networks."""
