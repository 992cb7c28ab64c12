import gc
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# The suite runs one process per core, and the processes that tests start inherit this.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all the objects of the imported packages


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA GPU")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in `tmp_path`, checks its status, and returns what it printed."""
    from torchpt import cli

    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert cli.main(line.split()) == status
        printed = capsys.readouterr()
        return printed.out + printed.err

    return command


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved, by name. Only the dipole's is rendered, which takes time."""
    from matplotlib.figure import Figure

    saved, save = {}, Figure.savefig

    def note(figure, path, **options):
        name = path.name.partition(".png")[0]
        saved[name] = figure
        if name == "dipole":
            save(figure, path, **options)
        else:
            path.write_bytes(b"Software\0torchpt")

    monkeypatch.setattr(Figure, "savefig", note)
    return saved
