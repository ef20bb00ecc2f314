import gc
import ipaddress
import os
import socket

import pytest
from hypothesis import HealthCheck, settings

# Set before wandb is imported: no network, no error reports, no probing of the machine.
os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    WANDB_X_DISABLE_STATS="true",
    WANDB_X_DISABLE_META="true",
    WANDB_X_DISABLE_MACHINE_INFO="true",
)

# The tests compare CPU tensors, often bit for bit, and `trainer=auto` would take any GPU that it saw. Those that are
# about a GPU give it back to a process of their own.
if "HTSDL_TEST_GPUS" not in os.environ:
    os.environ.update(HTSDL_TEST_GPUS=os.environ.get("CUDA_VISIBLE_DEVICES", "0"), CUDA_VISIBLE_DEVICES="")

# With torch and pandas loaded, collecting at the default rate takes a twelfth of the tests' time.
gc.set_threshold(100_000)

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def loopback_only():
    """A test that would look up a host's name, or connect to anything but this machine, fails before it does."""

    def check(host):
        try:
            local = host is None or ipaddress.ip_address(host).is_loopback
        except ValueError:
            local = host == "localhost"
        if not local:
            pytest.fail(f"Tests may reach only loopback, not {host!r}.")

    def looking_up(original):
        return lambda host, *rest, **named: check(host) or original(host, *rest, **named)

    def connecting(original):
        return lambda self, to: (check(to[0]) if isinstance(to, tuple) else None) or original(self, to)

    with pytest.MonkeyPatch.context() as patch:
        for name in ("getaddrinfo", "gethostbyname", "gethostbyname_ex"):
            patch.setattr(socket, name, looking_up(getattr(socket, name)))
        for name in ("connect", "connect_ex"):
            patch.setattr(socket.socket, name, connecting(getattr(socket.socket, name)))
        yield


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left with one of them while the other stands idle."""
    items.sort(key=lambda item: item.path.name not in ("test_launchers.py", "test_cuda.py", "test_notebooks.py"))
