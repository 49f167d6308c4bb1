"""The AC OPF of one topology, and the AC power flow after its contingencies."""
