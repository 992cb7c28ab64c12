import pytest
from matplotlib.figure import Figure


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved, by name. Only the dipole's is rendered, which takes time."""
    saved, save = {}, Figure.savefig

    def note(figure, path, **options):
        saved[path.stem] = figure
        if path.stem == "dipole":
            save(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", note)
    return saved
