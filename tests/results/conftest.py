from operation.conftest import host, pandapower_host, pypsa_host, pytest_generate_tests  # noqa: F401
