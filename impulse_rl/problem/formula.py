"""Formulas such as `h * max(x, 0)`, compiled from their syntax tree to tensor functions. No `eval`.

Every intermediate value has a last axis of length 1 (a scalar) or dim (a vector), so scalars and vectors
broadcast against each other.
"""

import ast
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache, reduce
from typing import Any, NoReturn

import torch
from torch import Tensor

from impulse_rl.errors import InputError
from impulse_rl.problem.draws import DRAWS, Drawing

MAX_LENGTH = 4000
MAX_DEPTH = 150
MAX_POWER = 64
ROUNDING = 1e-12  # relative: 3 * 0.1 / 0.1 must count as three trucks, not four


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
    "ceil": (lambda v: (v - ROUNDING * v.abs()).ceil(), 1),
    "floor": (lambda v: (v + ROUNDING * v.abs()).floor(), 1),
    "min": (_extreme(torch.minimum, torch.amin), None),
    "max": (_extreme(torch.maximum, torch.amax), None),
    "where": (lambda test, yes, no: torch.where(test.bool(), yes, no), 3),
    "norm": (lambda v: torch.linalg.vector_norm(v, dim=-1, keepdim=True), 1),
    "sum": (lambda v: v.sum(-1, keepdim=True), 1),
}


@dataclass(frozen=True)
class Scope:
    """What a formula is evaluated with."""

    variables: Mapping[str, Tensor]
    draw: Drawing | None = None

    @property
    def first(self) -> Tensor:
        return next(iter(self.variables.values()))


Evaluator = Callable[[Scope], Tensor]
Term = Tensor | Evaluator  # a constant, already computed, or a function of the variables


@dataclass(frozen=True)
class Formula:
    evaluate: Evaluator
    variables: Sequence[str]
    used: frozenset[str]  # those of the variables that it reads
    draws: int

    def __call__(self, *values: Tensor) -> Tensor:
        """The variables `(..., dim)` in their order give `(..., 1 or dim)`."""
        result = self.evaluate(Scope(dict(zip(self.variables, values, strict=True))))
        rows = values[0].shape[:-1]  # the other variables broadcast against the first
        return result if result.shape[:-1] == rows else result.expand(*rows, -1)


def compile_formula(
    key: str, text: str, variables: Sequence[str], dim: int, params: Mapping[str, Any], random: bool = False
) -> Formula:
    """`key` is for messages. Only a `random` formula may hold draws."""
    compiler = _Compiler(key, text, variables, dim, params, random)
    if len(text) > MAX_LENGTH:
        compiler.refuse(f"a formula may have at most {MAX_LENGTH} characters")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(" ".join(text.split()).replace("−", "-"), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        compiler.refuse("this is not a formula. Check its brackets, and write products out, as in 2 * x")
    evaluate = _as_function(compiler.visit(tree.body, 0))
    return Formula(evaluate, variables, frozenset(compiler.used), compiler.draws)


def _as_function(term: Term) -> Evaluator:
    if not isinstance(term, Tensor):
        return term
    placed = cache(lambda device, dtype: term.to(device, dtype))
    return lambda scope: placed(scope.first.device, scope.first.dtype)


class _Compiler:
    def __init__(
        self, key: str, text: str, variables: Sequence[str], dim: int, params: Mapping[str, Any], random: bool
    ) -> None:
        self.key, self.text, self.variables, self.dim, self.random = key, text, variables, dim, random
        self.names = {"pi": math.pi, "dim": dim, "i": list(range(dim)), **params}
        self.used: set[str] = set()
        self.draws = 0
        self.place: int | None = None  # in the list that is being read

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
            case ast.Call(ast.Name(id=name), arguments, []) if name in DRAWS:
                return self.draw(name, [self.visit(argument, depth + 1) for argument in arguments])
            case ast.Call(ast.Name(id=name), arguments, []):
                return apply(self.function(name, len(arguments)), *arguments)
            case ast.Subscript(vector, ast.Constant(value=int() as index)):
                if index >= self.dim:
                    self.refuse(f"index {index} is too large for model.dim={self.dim}; indices start at 0")
                return apply(lambda v: v.expand(*v.shape[:-1], self.dim).narrow(-1, int(index), 1), vector)
            case ast.List(items):
                self.check_length("the list", len(items))
                return self.combine(self.stack, [self.item(item, place, depth + 1) for place, item in enumerate(items)])
            case ast.Attribute() | ast.Call(ast.Attribute()):
                self.refuse("attribute access is not allowed; write exp(x), not np.exp(x)")
            case ast.IfExp():
                self.refuse("write where(condition, a, b) for a choice")
        return self.refuse(f"it may hold only numbers, names, + - * / **, comparisons and {' '.join(FUNCTIONS)}")

    def item(self, node: ast.expr, place: int, depth: int) -> Term:
        """Of a list. A random draw in it is one number, that of its own coordinate."""
        outer, self.place = self.place, place
        term = self.visit(node, depth)
        self.place = outer
        return term

    def combine(self, operation: Callable[..., Tensor], terms: list[Term]) -> Term:
        if all(isinstance(term, Tensor) for term in terms):
            return self.constant(operation(*terms).tolist())
        functions = [_as_function(term) for term in terms]
        return lambda scope: operation(*[function(scope) for function in functions])

    def draw(self, name: str, parameters: list[Term]) -> Term:
        kind, wanted = DRAWS[name]
        if not self.random:
            self.refuse(f"{name}(...) is a random draw, which only model.move may hold")
        constants = [parameter for parameter in parameters if isinstance(parameter, Tensor)]
        fixed = kind(*constants) if len(constants) == len(parameters) == wanted else None  # it keeps its tables
        if len(parameters) != wanted or (fixed and fixed.at(torch.zeros_like(constants[0])).isnan().any()):
            self.refuse(f"write {kind.usage}")
        index, place, functions = self.draws, self.place, [_as_function(parameter) for parameter in parameters]
        self.draws += 1

        def drawn(scope: Scope) -> Tensor:
            assert scope.draw is not None
            return scope.draw(index, fixed or kind(*[function(scope) for function in functions]), place)

        return drawn

    def constant(self, value: float | list[float]) -> Tensor:
        try:
            constant = torch.tensor(value, dtype=torch.float64).reshape(-1)
        except OverflowError:
            constant = torch.tensor([math.inf])
        if not constant.isfinite().all():
            self.refuse("a constant part of it is not finite; look for a runaway power or a division by 0")
        return constant

    def name(self, name: str) -> Term:
        if name in self.variables:
            self.used.add(name)
            return lambda scope: scope.variables[name]
        if name not in self.names:
            close = get_close_matches(name, list(self.names), 1)
            hint = f" Did you mean {close[0]}?" if close and len(name) > 2 else ""
            known = " and ".join(self.variables)
            self.refuse(f"unknown name {name!r}.{hint} It may use {known}; give others in model.params")
        constant = self.constant(self.names[name])
        self.check_length(f"model.params.{name}", len(constant))
        return constant

    def power(self, base: Term, exponent: Term) -> Term:
        if isinstance(exponent, Tensor) and not isinstance(base, Tensor):
            if exponent.abs().max() > MAX_POWER:
                self.refuse(f"a runaway power; keep exponents within ±{MAX_POWER}")
            if len(exponent) == 1:  # several times as fast as a tensor exponent
                number = exponent.item()
                return lambda scope: base(scope) ** number
        return self.combine(torch.pow, [base, exponent])

    def function(self, name: str, count: int) -> Callable[..., Tensor]:
        if name not in FUNCTIONS:
            self.refuse(
                f"unknown function {name!r}; choose from {' '.join([*FUNCTIONS, *(DRAWS if self.random else ())])}"
            )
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
