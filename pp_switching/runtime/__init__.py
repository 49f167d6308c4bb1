"""Clocks, Ctrl-C, progress, executors and atomic writes."""
