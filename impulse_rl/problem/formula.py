"""Formulas such as `h * max(x, 0)`, compiled from their syntax tree to tensor functions. No `eval`.

Every intermediate value has a last axis of length 1 (a scalar) or dim (a vector), so scalars and vectors
broadcast against each other.
"""

import ast
import math
import warnings
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import cache, reduce
from typing import Any, NoReturn

import torch
from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.numerics import Function

MAX_LENGTH = 4000
MAX_DEPTH = 150
MAX_POWER = 64


def _truth(operation: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda *values: operation(*values).to(values[0].dtype)


def _extreme(pairwise: Callable[..., Tensor], across: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return lambda *values: reduce(pairwise, values) if len(values) > 1 else across(values[0], -1, True)


OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: torch.add,
    ast.Sub: torch.sub,
    ast.Mult: torch.mul,
    ast.Div: torch.div,
    ast.Pow: torch.pow,
    ast.USub: torch.neg,
    ast.UAdd: torch.positive,
    ast.Lt: _truth(torch.lt),
    ast.LtE: _truth(torch.le),
    ast.Gt: _truth(torch.gt),
    ast.GtE: _truth(torch.ge),
    ast.Eq: _truth(torch.eq),
    ast.NotEq: _truth(torch.ne),
    ast.Not: _truth(torch.logical_not),
    **dict.fromkeys((ast.And, ast.BitAnd), _truth(torch.logical_and)),
    **dict.fromkeys((ast.Or, ast.BitOr), _truth(torch.logical_or)),
}

# name: (function, number of arguments or None for any)
FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int | None]] = {
    **{name: (getattr(torch, name), 1) for name in ("abs", "exp", "log", "sqrt", "tanh", "sin", "cos")},
    "min": (_extreme(torch.minimum, torch.amin), None),
    "max": (_extreme(torch.maximum, torch.amax), None),
    "where": (lambda test, yes, no: torch.where(test.bool(), yes, no), 3),
    "norm": (lambda v: torch.linalg.vector_norm(v, dim=-1, keepdim=True), 1),
    "sum": (lambda v: v.sum(-1, keepdim=True), 1),
}


def compile_formula(key: str, text: str, variable: str, dim: int, params: Mapping[str, Any]) -> Function:
    """Return the function `(..., dim) -> (..., 1 or dim)` that `text` describes; `key` is for messages."""
    compiler = _Compiler(key, text, variable, dim, params)
    if len(text) > MAX_LENGTH:
        compiler.refuse(f"a formula may have at most {MAX_LENGTH} characters")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.split()).replace("−", "-"), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        compiler.refuse("this is not a formula. Check its brackets, and write products out, as in 2 * x")
    function = _as_function(compiler.visit(tree.body, 0))
    return lambda x: function(x).expand(*x.shape[:-1], -1)


Term = Tensor | Function  # a constant, already computed, or a function of the variable


def _as_function(term: Term) -> Function:
    if not isinstance(term, Tensor):
        return term
    placed = cache(lambda device, dtype: term.to(device, dtype))
    return lambda x: placed(x.device, x.dtype)


class _Compiler:
    def __init__(self, key: str, text: str, variable: str, dim: int, params: Mapping[str, Any]) -> None:
        self.key, self.text, self.variable, self.dim = key, text, variable, dim
        self.names = {"pi": math.pi, "dim": dim, "i": list(range(dim)), **params}

    def refuse(self, reason: str) -> NoReturn:
        shown = self.text if len(self.text) <= 120 else self.text[:117] + "..."
        raise InputError(f"{self.key}={shown!r}: {reason}.") from None

    def visit(self, node: ast.expr, depth: int) -> Term:
        if depth > MAX_DEPTH:
            self.refuse(f"it is nested more than {MAX_DEPTH} deep; simplify it")

        def apply(operation: Callable[..., Tensor], *operands: ast.expr) -> Term:
            return self.combine(operation, [self.visit(operand, depth + 1) for operand in operands])

        match node:
            case ast.Constant(value=int() | float() as number):
                return self.constant(number)
            case ast.Name(id=name):
                return self.name(name)
            case ast.BinOp(left, ast.Pow(), right):
                return self.power(self.visit(left, depth + 1), self.visit(right, depth + 1))
            case ast.BinOp(op=ast.BitXor()):
                self.refuse("write powers with **, not ^")
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return apply(OPERATORS[type(op)], operand)
            case ast.BoolOp(op, values):
                return apply(lambda *v: reduce(OPERATORS[type(op)], v), *values)
            case ast.Compare(left, ops, rights) if all(type(op) in OPERATORS for op in ops):
                tests = [OPERATORS[type(op)] for op in ops]
                return apply(
                    lambda *v: reduce(torch.mul, (t(*v[k : k + 2]) for k, t in enumerate(tests))),
                    left,
                    *rights,
                )
            case ast.Call(ast.Name(id=name), arguments, []):
                return apply(self.function(name, len(arguments)), *arguments)
            case ast.Subscript(vector, ast.Constant(value=int() as index)):
                if index >= self.dim:
                    self.refuse(f"index {index} is too large for model.dim={self.dim}; indices start at 0")
                return apply(lambda v: v.expand(*v.shape[:-1], self.dim).narrow(-1, int(index), 1), vector)
            case ast.List(items):
                self.check_length("the list", len(items))
                return apply(self.stack, *items)
            case ast.Attribute() | ast.Call(ast.Attribute()):
                self.refuse("attribute access is not allowed; write exp(x), not np.exp(x)")
            case ast.IfExp():
                self.refuse("write where(condition, a, b) for a choice")
        return self.refuse(f"it may hold only numbers, names, + - * / **, comparisons and {' '.join(FUNCTIONS)}")

    def combine(self, operation: Callable[..., Tensor], terms: list[Term]) -> Term:
        if all(isinstance(term, Tensor) for term in terms):
            return self.constant(operation(*terms).tolist())
        functions = [_as_function(term) for term in terms]
        return lambda x: operation(*[function(x) for function in functions])

    def constant(self, value: float | list[float]) -> Tensor:
        try:
            constant = torch.tensor(value, dtype=torch.float64).reshape(-1)
        except OverflowError:
            constant = torch.tensor([math.inf])
        if not constant.isfinite().all():
            self.refuse("a constant part of it is not finite; look for a runaway power or a division by 0")
        return constant

    def name(self, name: str) -> Term:
        if name == self.variable:
            return lambda x: x
        if name not in self.names:
            close = get_close_matches(name, list(self.names), 1)
            hint = f" Did you mean {close[0]}?" if close and len(name) > 2 else ""
            self.refuse(f"unknown name {name!r}.{hint} Its variable is {self.variable}; give others in model.params")
        constant = self.constant(self.names[name])
        self.check_length(f"model.params.{name}", len(constant))
        return constant

    def power(self, base: Term, exponent: Term) -> Term:
        if isinstance(exponent, Tensor) and not isinstance(base, Tensor):
            if exponent.abs().max() > MAX_POWER:
                self.refuse(f"a runaway power; keep exponents within ±{MAX_POWER}")
            if len(exponent) == 1:  # several times as fast as a tensor exponent
                number = exponent.item()
                return lambda x: base(x) ** number
        return self.combine(torch.pow, [base, exponent])

    def function(self, name: str, count: int) -> Callable[..., Tensor]:
        if name not in FUNCTIONS:
            self.refuse(f"unknown function {name!r}; choose from {' '.join(FUNCTIONS)}")
        function, wanted = FUNCTIONS[name]
        if count == 0 or wanted not in (None, count):
            self.refuse(f"{name} takes {wanted or 'at least 1'} argument(s), not {count}")
        return function

    def stack(self, *items: Tensor) -> Tensor:
        if any(item.shape[-1] != 1 for item in items):
            self.refuse("each item of a list must be one number; use x[0], x[1], ...")
        return torch.cat(torch.broadcast_tensors(*items), -1)

    def check_length(self, what: str, length: int) -> None:
        if length not in (1, self.dim):
            self.refuse(f"{what} has {length} items but model.dim={self.dim}; give one per coordinate")
