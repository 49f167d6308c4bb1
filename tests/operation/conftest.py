import pytest
from operation.small_grids import Pandapower, Pypsa


@pytest.fixture(params=[Pandapower, Pypsa], ids=["pandapower", "pypsa"])
def host(request):
    return request.param()


@pytest.fixture
def pandapower_host():
    return Pandapower()


@pytest.fixture
def pypsa_host():
    return Pypsa()
