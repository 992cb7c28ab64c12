"""Formulas such as "cos(x) + a*x**2". Their syntax tree is checked and walked, and never run."""

import ast
import keyword
import math
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchpt.core.inputs import CPU
from torchpt.runfile import units
from torchpt.runfile.text import suggest

MAX_LENGTH = 2000  # characters, which bounds the time that parsing can take
MAX_DEPTH = 100  # of the syntax tree, whose walk must stay within Python's limit of recursion

CONSTANTS = {"pi": math.pi, "inf": math.inf}
_KEYWORD = re.compile(rf"\b(?:{'|'.join(filter(str.islower, keyword.kwlist))})\b")
_UNARY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt abs erf erfc floor ceil"
FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {
    **{name: (getattr(torch, name), 1) for name in _UNARY.split()},
    "sign": (lambda x: torch.where(x.isnan(), x, x.sign()), 1),
    "photon": (units.photon, 1),
    "atan2": (torch.atan2, 2),
    "min": (torch.minimum, 2),
    "max": (torch.maximum, 2),
    "where": (lambda c, a, b: torch.where(c.isnan(), c, torch.where(c != 0, a, b)), 3),
}
_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: torch.add,
    ast.Sub: torch.sub,
    ast.Mult: torch.mul,
    ast.Div: torch.div,
    ast.Pow: torch.pow,
    ast.Mod: torch.remainder,
    ast.USub: torch.neg,
    ast.UAdd: torch.positive,
}
_COMPARISONS: dict[type, Callable[..., Tensor]] = {
    ast.Lt: torch.lt,
    ast.LtE: torch.le,
    ast.Gt: torch.gt,
    ast.GtE: torch.ge,
    ast.Eq: torch.eq,
    ast.NotEq: torch.ne,
}

Variables = Mapping[str, Tensor]
_Node = Callable[[Variables], Tensor]


class Formula:
    """A parsed formula. Call it with a float64 tensor for each of its `names`.

    Attributes:
        names: The variables that it reads.
        outside_photon: Those that it reads outside any `photon(...)`.
        wavelengths: The formula inside each `photon(...)`.
        alias: The variable's name, if the whole formula is one variable.
    """

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(
                f"The formula has {len(text)} characters, and the limit is {MAX_LENGTH}. "
                "Use a table, or several terms."
            )
        self.text = " ".join(text.split())
        self.names: set[str] = set()
        self.outside_photon: set[str] = set()
        self.wavelengths: list[str] = []
        tree = self._parse()
        self._root = self._compile(tree, 0, True)
        self.alias = tree.id if isinstance(tree, ast.Name) and self.names else None

    def __call__(self, scope: Variables) -> Tensor:
        return self._root(scope)

    def _error(self, reason: str) -> ValueError:
        return ValueError(f"In the formula {self.text[:80]!r}: {reason}")

    def _parse(self) -> ast.expr:
        for strange in re.findall(r"[^A-Za-z0-9_ .,()+\-*/%^<>=!]", self.text)[:1]:
            raise self._error(f"the character {strange!r} is not allowed.")
        source = re.sub(r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD](?=[-+]?\d)", r"\1e", self.text)
        source = _KEYWORD.sub(r"\g<0>__", source)  # so that a parameter may be named lambda
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source.replace("^", "**"), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise self._error(
                "it cannot be read. Check the brackets, write * between factors, and put a "
                "quantity with a unit in [parameters]."
            ) from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and keyword.iskeyword(node.id.removesuffix("__")):
                node.id = node.id.removesuffix("__")
        return tree

    def _compile(self, node: ast.expr, depth: int, outside: bool) -> _Node:
        if depth > MAX_DEPTH:
            raise self._error(f"it is nested more than {MAX_DEPTH} deep. Use several terms.")
        function: Callable[..., Tensor]
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if abs(value) > 1e308:
                    raise self._error("a number in it is too large.")
                return _constant(value)
            case ast.Name(id=name) if name in CONSTANTS:
                return _constant(CONSTANTS[name])
            case ast.Name(id=name):
                self.names.add(name)
                self.outside_photon |= {name} if outside else set()
                return lambda scope: scope[name]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                function, arguments = _OPERATORS[type(op)], [operand]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                function, arguments = _OPERATORS[type(op)], [left, right]
            case ast.Compare(left, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                function, arguments = _chain(ops), [left, *rest]
            case ast.Call(ast.Name(id=name), arguments, []):
                if name not in FUNCTIONS:
                    raise self._error(f"there is no function {name!r}. {suggest(name, FUNCTIONS)}")
                function, count = FUNCTIONS[name]
                if len(arguments) != count:
                    raise self._error(f"{name} takes {count} argument{'s' * (count > 1)}.")
                if name == "photon":
                    outside = False
                    self.wavelengths.append(ast.unparse(arguments[0]))
            case ast.Tuple():
                raise self._error("it has a stray comma. Write decimals with a point.")
            case _:
                raise self._error(
                    "only real numbers, names, + - * / % **, comparisons and the listed "
                    "functions are allowed."
                )
        inner = [self._compile(argument, depth + 1, outside) for argument in arguments]
        return lambda scope: function(*(argument(scope) for argument in inner))


def _constant(value: float) -> _Node:
    tensor = torch.tensor(float(value), dtype=torch.float64, device=CPU)
    return lambda scope: tensor


def _chain(ops: list[Any]) -> Callable[..., Tensor]:
    """A chained comparison such as `a < b < c`, as 1 or 0. NaN in gives NaN out."""

    def compare(*values: Tensor) -> Tensor:
        result = torch.ones_like(values[0])
        for op, left, right in zip(ops, values, values[1:], strict=False):
            holds = result * _COMPARISONS[type(op)](left, right)
            result = torch.where(left.isnan() | right.isnan(), math.nan, holds)
        return result

    return compare
