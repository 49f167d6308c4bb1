"""The analyses of the paper, on any network."""
