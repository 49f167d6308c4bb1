"""Graph theory and linear power flow on plain arrays."""
