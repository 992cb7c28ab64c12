import math
import shutil

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpt.output.netcdf import Variable, write


@settings(max_examples=25)
@given(st.lists(st.integers(1, 4), max_size=3), st.randoms())
def test_pieces_land_where_their_members_belong(tmp_path_factory, shape, random):
    size, path = math.prod(shape), tmp_path_factory.mktemp("nc") / "f.nc"
    values = np.arange(2.0 * size).reshape(size, 2)
    narrow = np.array([random.random() < 0.3 for _ in range(size)])
    narrow[0] = False
    pieces = [
        (np.flatnonzero(rows), {"v": Variable(("k",), values[rows, :width])})
        for rows, width in ((narrow, 1), (~narrow, 2))
        if rows.any()
    ]
    write(path, dict(zip("abc", shape, strict=False)), {}, lambda: pieces, {})
    values[narrow, 1] = np.nan
    np.testing.assert_array_equal(xarray.load_dataset(path).v, values.reshape(*shape, 2))


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "f.nc").write_text("old")
    piece = np.arange(1), {"v": Variable(("k",), np.ones((1, 2)))}
    full = shutil.disk_usage(tmp_path)._replace(free=10)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with pytest.raises(OSError, match="No space left.*intact"):  # noqa: RUF043
        write(tmp_path / "f.nc", {}, {}, lambda: [piece], {})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
