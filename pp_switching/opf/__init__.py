"""The best dispatch of one topology, with its duals and a ranking of the next actions."""
