"""Finding a topology, proving it and pricing it."""
