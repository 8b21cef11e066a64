import pytest

from heqcore.runfiles.sources import resolve_source
from heqcore.space import Grid


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Reads a file in the working folder, with just the one ``doubt`` that is expected.

    The grid is given by its shape, with cells of side 1, unless it is a Grid. The name mask reads a mask.
    """
    monkeypatch.chdir(tmp_path)

    def read(file, grid=(8, 6), doubt=None, name="c", count=None, masked=False, inside=None, **keys):
        if not isinstance(grid, Grid):
            grid = Grid(grid, grid, mask="x > 0" if masked or name == "mask" else None)
        source = resolve_source(name, {"file": file, **keys}, name, grid, tmp_path, count)
        doubts = []
        if name == "mask":
            values = source.as_mask(grid, doubts.append)
        else:
            values = source.as_field(grid, doubts.append, inside)
        assert [bool(doubt) and doubt in warning for warning in doubts] == [True] * bool(doubt), doubts
        return values

    return read
