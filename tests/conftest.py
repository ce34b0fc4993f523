import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from support import FORMULA, make_study
from threadpoolctl import threadpool_limits

from slacc import SLACC

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """The tests' matrices are small, and the test workers share the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def reference():
    """Values from independent R packages, on a small simulated study."""
    return json.loads((Path(__file__).parent / "fixtures/small-study.json").read_text())


@pytest.fixture(scope="session")
def study():
    return make_study()


@pytest.fixture(scope="session", params=["pooled", "paper"])
def model(request, study):
    return SLACC(3, formula=FORMULA, harmonization=request.param).fit(**study.arguments)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def shared():
    """The folder that holds abide/, atlases/ and reference/."""
    return Path(os.environ.get("SLACC_SHARED", Path(__file__).parents[2] / "shared")).resolve()
