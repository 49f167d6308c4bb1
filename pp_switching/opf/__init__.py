"""The best dispatch of one topology, with its duals."""
