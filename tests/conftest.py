import os
from importlib.metadata import version
from pathlib import Path

# Before JAX is imported. Workers and the commands that they run share compiled code.
CACHE = Path(__file__).parents[1] / ".jax_cache"
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers already fill the cores
# Most of the tests' time is spent compiling functions that run once.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from support import SMALL  # noqa: E402

import jaxpolcal  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_collection_modifyitems(items):
    """The longest files come first, so that no worker is left with one at the end."""
    longest = ["tests", "workbench", "solver", "fitting"]  # the first has the docs and notebooks

    def rank(item):
        folder = item.path.parent.name
        return longest.index(folder) if folder in longest else len(longest)

    items.sort(key=rank)


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the reference data are not beside the checkout")
    return DATA


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def night(tmp_path_factory):
    """A small simulated run, not to be changed."""
    folder = tmp_path_factory.mktemp("night")
    jaxpolcal.simulate(folder, **SMALL)
    return folder


@pytest.fixture(scope="session")
def truth(night):
    import numpy as np

    with np.load(night / "truth.npz") as file:
        return dict(file)


@pytest.fixture(scope="session")
def solution(night):
    return jaxpolcal.solve(night)[0]


@pytest.fixture(scope="session")
def solution_file(solution, tmp_path_factory):
    path = tmp_path_factory.mktemp("solution") / "solution.fits"
    solution.save(path)
    return path


@pytest.fixture
def copy(night, tmp_path):
    """The small run, to change at will."""
    import shutil

    return Path(shutil.copytree(night, tmp_path / "night"))
