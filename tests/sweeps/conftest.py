import multiprocessing.forkserver

import pytest


@pytest.fixture(scope="session")
def forks():
    """Starts processes as forks of one that has run a file, which spares each its imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.sweeps.warm"])
    multiprocessing.forkserver.ensure_running()  # before Dask sets a list of its own
    return context
