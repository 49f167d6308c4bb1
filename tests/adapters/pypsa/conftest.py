import pytest


@pytest.fixture(scope="session")
def switched_triangle():
    """The triangle and its result, solved once."""
    from adapters.pypsa.networks import triangle

    import pp_switching as pps

    n = triangle()
    return n, pps.run_ots(n)


@pytest.fixture
def solved(switched_triangle):
    """A copy of the solved triangle that a test may change, and the result."""
    from adapters.pypsa.networks import copy_network

    n, result = switched_triangle
    return copy_network(n), result
