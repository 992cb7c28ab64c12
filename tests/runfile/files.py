"""Small run files, and ways to run them."""

import xarray

import torchpt as tp

RING = """
[system]
type = "grid"
lower = 0
upper = "2*pi"
points = 8

[[terms]]
type = "kinetic"

[[terms]]
type = "potential"
v = "cos(x) + a*sin(2*x)"

[[terms]]
type = "drive"
profile = "sin(x)"
envelope = "sin(w*t)"

[state]
electrons = 2
beta = 2

[method]
type = "PTIM"
step = 0.05

[time]
stop = 0.4
every = 0.1
"""
ALUMINIUM = """
[system]
type = "crystal"
unit = "bohr"
coordinates = "fractional"
cell = [[0, 3.8, 3.8], [3.8, 0, 3.8], [3.8, 3.8, 0]]
atoms = [["Al", 0, 0, 0]]
"""  # to which a cutoff and any k-points are added
GRID = "[sweep.product]\na = [0.1, 0.2]\nw = [1, 2, 3]\n"
ONE = "[parameters]\na = 0.1\nw = 2\n"


def write(folder, text, name="run.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def load(folder):
    return xarray.load_dataset(folder / "result.nc")


def run(folder, text, out="out", **options):
    tp.run(write(folder, text), folder / out, **options)
    return load(folder / out)


def assert_same(result, expected, atol=1e-12):
    numbers = [data.drop_vars("failure") for data in (result, expected)]
    xarray.testing.assert_allclose(*numbers, rtol=0, atol=atol)
    assert (result.failure == expected.failure).all()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
