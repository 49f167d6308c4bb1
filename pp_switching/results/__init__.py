"""Prices a strategy, names its actions and fills a `Result`."""
