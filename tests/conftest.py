import gc
import logging

import matplotlib
import pytensor
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# The tests build and compile hundreds of graphs, and run each only briefly.
pytensor.config.traceback__limit = 0
pytensor.config.gcc__cxxflags += " -O0"
gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _quiet_pymc_and_no_crash_behind_a_fallback(caplog):
    logging.getLogger("pymc").setLevel(logging.WARNING)
    yield
    for record in caplog.get_records("call"):
        if record.name == "pymc.chmc" and record.exc_info:
            raise record.exc_info[1]


@pytest.fixture
def _no_c_compiler():
    """For tests that use PyTensor only as an oracle: PyMC 5 would compile C to fold a constant."""
    with pytensor.config.change_flags(cxx=""):
        yield


# These see PyMC only through a density that other tests check under each version.
BELOW_PYMC = (
    *("kernels/hmc/", "machine/", "native/", "test_emulation", "test_every_map", "test_fits"),
    *("test_scale_map", "test_lyapunov", "test_layers"),
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(part in item.nodeid.split("::")[0] for part in BELOW_PYMC):
            item.add_marker(pytest.mark.any_pymc)
