"""The files that PyPSA writes."""
