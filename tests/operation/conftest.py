import pytest
from operation.small_grids import Pandapower, Pypsa


def pytest_generate_tests(metafunc):
    """A PyPSA model takes a second to build, so most tests of both hosts take that one only with -m slow."""
    if "host" in metafunc.fixturenames:
        always = metafunc.definition.get_closest_marker("both_hosts")
        pypsa = pytest.param(Pypsa, marks=() if always else pytest.mark.slow)
        metafunc.parametrize("host", [Pandapower, pypsa], ids=["pandapower", "pypsa"], indirect=True)


@pytest.fixture
def host(request):
    return request.param()


@pytest.fixture
def pandapower_host():
    return Pandapower()


@pytest.fixture
def pypsa_host():
    return Pypsa()
