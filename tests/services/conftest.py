import glob
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from support import ROOT, TIMEOUT


@contextmanager
def server(kind, variable, is_installed):
    """The environment that leads to a throw-away server."""
    if not is_installed:
        pytest.skip(f"{kind} is not installed; Debian's packages are postgresql and redis-server")
    command = [ROOT / "benchmarks/with-server", kind, "sh", "-c", f'echo "${variable}"; read end']
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            address = process.stdout.readline().decode().strip()
            assert address
            yield {variable: address}
        finally:
            process.communicate(b"\n", timeout=TIMEOUT)


@pytest.fixture(scope="session")
def postgresql():
    with server("postgresql", "DATABASE_URL", glob.glob("/usr/lib/postgresql/*/bin/initdb")) as env:
        yield env


@pytest.fixture(scope="session")
def redis():
    with server("redis", "REDIS_URL", shutil.which("redis-server")) as env:
        yield env
