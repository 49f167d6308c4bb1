"""LMPs, rents and prices from a solved dispatch."""
