import os

# The matrices here are small, and the tests run in parallel processes.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402

import tnflow as tn  # noqa: E402

ENGINES = os.environ.get("TNFLOW_TEST_ENGINES", "numpy,torch").split(",")


@pytest.fixture(params=ENGINES)
def engine(request):
    """Runs the test once on each engine, in double precision."""
    with tn.use_backend(request.param, precision="double"):
        yield request.param


@pytest.fixture(params=[False, True], ids=["dense", "charged"])
def charged(request):
    return request.param
