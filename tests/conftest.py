import os
import signal
from functools import cache

import pytest
from hypothesis import HealthCheck, settings

from bierctl.errors import BierctlError
from bierctl.kernel.compiler import bcc_version

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, and its children would too
pytest.register_assert_rewrite("tests.support")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=300, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@cache
def why_no_kernel():
    if os.geteuid():
        return "needs root"
    try:
        bcc_version()
    except BierctlError as error:
        return str(error)
    return None


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "kernel":
            item.add_marker(pytest.mark.kernel)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("kernel") and (reason := why_no_kernel()):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
