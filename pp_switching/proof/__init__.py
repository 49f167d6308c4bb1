"""Lower bounds: enumeration, covers, relaxations and the MILP."""
