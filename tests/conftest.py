import os
import signal
import sys

import pytest
from hypothesis import settings
from support import fake_cupy
from support.clusters import two_workers

from bench.cases import ROOT
from gpurdm._backends.gpus import device_count
from gpurdm._errors import BackendError

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def scratch(tmp_path_factory):
    """A folder that all test workers share. It holds the kernel cache, unless one is named."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.setdefault("GPURDM_CACHE_DIR", str(folder / "kernels"))
    os.environ["PYTHONPATH"] = str(ROOT)
    return folder


@pytest.fixture(scope="session", autouse=True)
def interruptible():
    """A shell's background job ignores Ctrl-C, and so would the commands that the tests start."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def shared():
    """Real profiles and cases, which the project may read but not copy."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the reference folder ../shared is absent")
    return folder


@pytest.fixture
def emulated_gpu(monkeypatch):
    """Puts the stand-in in CuPy's place, so that `cuda` runs cuda.cu on the CPU."""
    if not sys.platform.startswith("linux"):
        pytest.skip("the CUDA stand-in needs Linux's ucontext")
    module = fake_cupy.make_module()
    monkeypatch.setitem(sys.modules, "cupy", module)
    return module


@pytest.fixture(params=["emulated", "gpu"])
def cupy(request):
    """The stand-in, and then a real GPU if there is one."""
    if request.param == "emulated":
        return request.getfixturevalue("emulated_gpu")
    try:
        device_count()
    except BackendError:
        pytest.skip("no NVIDIA GPU")
    return sys.modules["cupy"]


@pytest.fixture(scope="module")
def client():
    with two_workers() as client:
        yield client
