"""Good topologies, and never a bound. The search knows only `Topology`, `Action` and an `Evaluator`."""
