"""Ranks the next actions from one topology, and gives the search its evaluators."""
