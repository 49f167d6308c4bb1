"""The files that pandapower writes."""
