import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpt.runfile.formula import Formula

X = np.array([-1.5, 0.25, 2.0])
SCOPE = {"x": torch.tensor(X), "a": torch.tensor(0.5, dtype=torch.float64)}
UNARY = {"sin": np.sin, "cos": np.cos, "tanh": np.tanh, "abs": np.abs, "atan": np.arctan}
BINARY = {
    "({}) + ({})": np.add,
    "({})-({})": np.subtract,
    "({})*({})": np.multiply,
    "({}) / (1 + ({})^2)": lambda a, b: a / (1 + b**2),
    "min({}, {})": np.minimum,
    "where(x < 0, {}, {})": lambda a, b: np.where(X < 0, a, b),
}


def grow(inner):
    one = st.builds(
        lambda f, a: (f"{f}({a[0]})", UNARY[f](a[1])), st.sampled_from(list(UNARY)), inner
    )
    two = st.builds(
        lambda f, a, b: (f.format(a[0], b[0]), BINARY[f](a[1], b[1])),
        st.sampled_from(list(BINARY)),
        inner,
        inner,
    )
    return one | two


LEAVES = st.sampled_from([("x", X), ("a", 0.5), ("pi", math.pi), ("1.5D-1", 0.15), ("-2", -2.0)])


@given(st.recursive(LEAVES, grow, max_leaves=10))
def test_values_equal_numpy(case):
    np.testing.assert_allclose(Formula(case[0])(SCOPE), case[1], rtol=1e-9, atol=1e-11)


TOKENS = "x a 1 2.5 1e999 9**9**9 ( ) , + - * / ** ^ % < == . _ sin max lambda if not [ ] ' : 1j"


@settings(max_examples=400)
@given(st.text(max_size=20) | st.lists(st.sampled_from([*TOKENS.split(), " "])).map("".join))
def test_any_text_gives_a_real_value_or_a_clear_error(text):
    try:
        formula = Formula(text)
    except ValueError as error:
        message = str(error)
    else:
        message = "In the formula"
        assert formula(dict.fromkeys(formula.names, SCOPE["x"])).dtype == torch.float64
    assert message.startswith("In the formula")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2 + 0*x", 512 + 0 * X),
        ("1/2*x", X / 2),
        ("3*(-1 < x <= 0.25)", [0, 3, 0]),
        ("x % 1", [0.5, 0.25, 0]),
        ("sqrt(x) > 1", [math.nan, 0, 1]),
        ("9**9**9**9 + x", [math.inf] * 3),
    ],
)
def test_precedence_and_edge_values(text, value):
    np.testing.assert_array_equal(Formula(text)(SCOPE), value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "character"),
        ("x.real", "only real numbers"),
        ("open(x)", "no function 'open'"),
        ("sine(x)", "Did you mean 'sin'"),
        ("sin(x, 2)", "takes 1 argument"),
        ("0,5*x", "decimals with a point"),
        ("2x", r"write \* between"),
        ("x # + 1", "character"),
        ("True", "only real numbers"),
        ("x+" * 1000 + "x", "limit is 2000"),
        ("-" * 200 + "x", "nested"),
        ("(" * 900 + "x" + ")" * 900, "cannot be read"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        Formula(text)
