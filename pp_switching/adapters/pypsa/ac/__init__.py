"""What an AC power flow needs of a PyPSA network, and what it gives back."""
