"""The switching problem as variables and rows, on any dispatch model."""
