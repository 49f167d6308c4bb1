"""What an AC power flow needs of a pandapower net, and what it gives back."""
