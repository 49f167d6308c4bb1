"""How a branch with no limit is marked, which file readers and hosts must agree on."""

PLACEHOLDER_RATING = 99999  # what pandapower's converters write for "no limit", in kA or MVA
