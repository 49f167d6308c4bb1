"""A released import path."""

from pp_switching.core.result import Result

__all__ = ["Result"]
