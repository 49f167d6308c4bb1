"""The types that all parts share, the options and the errors."""
