"""Formulas, compiled from their checked syntax tree to tensor functions. No `eval`.

Every intermediate value has a last axis of length 1 (a scalar) or dim (a vector), so scalars and vectors
broadcast against each other.
"""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from impulse_rl.config.formula import FormulaText
from impulse_rl.problem.formulas.draws import DRAWS, Draw, Drawing

MAX_POWER, KEPT_LAWS = 64, 512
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
    ast.Mod: lambda a, b: a - b * FUNCTIONS["floor"](a / b),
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

FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in ("abs", "exp", "log", "sqrt", "tanh", "sin", "cos")},
    "ceil": lambda v: (v - ROUNDING * v.abs()).ceil(),
    "floor": lambda v: (v + ROUNDING * v.abs()).floor(),
    "min": _extreme(torch.minimum, torch.amin),
    "max": _extreme(torch.maximum, torch.amax),
    "where": lambda test, yes, no: torch.where(test.bool(), yes, no),
    "norm": lambda v: torch.linalg.vector_norm(v, dim=-1, keepdim=True),
    "sum": lambda v: v.sum(-1, keepdim=True),
}


@dataclass(frozen=True)
class Scope:
    """What a formula is evaluated with."""

    variables: Mapping[str, Tensor]
    draw: Drawing | None = None
    t: Tensor | None = None

    @property
    def first(self) -> Tensor:
        return next(iter(self.variables.values()))

    @property
    def time(self) -> Tensor:
        return self.first.new_zeros(1) if self.t is None else self.t.to(self.first)


Evaluator = Callable[[Scope], Tensor]
Term = Tensor | Evaluator  # a constant, already computed, or a function of the variables


class Lookup(NamedTuple):
    """A list that is read at an index that depends on the time alone."""

    name: str
    place: Evaluator


@dataclass(frozen=True)
class Formula:
    evaluate: Evaluator
    variables: Sequence[str]
    used: frozenset[str]  # those of the variables that it reads, and t if it reads the time
    draws: int
    lookups: Sequence[Lookup]

    def __call__(self, *values: Tensor, t: Tensor | None = None) -> Tensor:
        """The variables `(..., dim)` in their order give `(..., 1 or dim)`."""
        result = self.evaluate(Scope(dict(zip(self.variables, values, strict=True)), t=t))
        rows = values[0].shape[:-1]  # the other variables broadcast against the first
        return result if result.shape[:-1] == rows else result.expand(*rows, -1)


def compile_formula(source: FormulaText) -> Formula:
    compiler = _Compiler(source)
    evaluate = _as_function(compiler.visit(source.tree()))
    return Formula(evaluate, source.variables, frozenset(compiler.used), compiler.draws, compiler.lookups)


def _as_function(term: Term) -> Evaluator:
    if not isinstance(term, Tensor):
        return term
    placed = cache(lambda device, dtype: term.to(device, dtype))
    return lambda scope: placed(scope.first.device, scope.first.dtype)


def _chain(tests: list[Callable[..., Tensor]], *values: Tensor) -> Tensor:
    """A comparison such as `0 < x <= 3`."""
    return reduce(torch.mul, (test(*values[k : k + 2]) for k, test in enumerate(tests)))


def _entries(table: Tensor, index: Tensor) -> Tensor:
    inside = index.nan_to_num(0).clamp(0, len(table) - 1)
    return table[inside.long()].where(inside == index, torch.nan)


def check_index(source: FormulaText, name: str, index: Tensor, times: Sequence[float] = ()) -> None:
    """The `index` has a row for each of the `times`."""
    length = len(source.params[name])
    for row, column in (~((index >= 0) & (index < length))).nonzero()[:1].tolist():
        source.refuse(
            f"{f'at t = {times[row]:.4g} ' if times else ''}it asks for {name}[{index[row, column]:g}], but "
            f"model.params.{name} has {length} items, counted from 0. Lengthen the list, or change the index"
        )


def _law(kind: type[Draw], parameters: list[Tensor]) -> Draw:
    """One that is the same for all states, as it depends on the time alone, keeps its tables."""
    if all(parameter.ndim == 1 for parameter in parameters):
        return _shared_law(kind, *(tuple(parameter.tolist()) for parameter in parameters))
    return kind(*parameters)


@lru_cache(KEPT_LAWS)
def _shared_law(kind: type[Draw], *parameters: tuple[float, ...]) -> Draw:
    return kind(*(torch.tensor(parameter, dtype=torch.float64) for parameter in parameters))


def _stack(*items: Tensor) -> Tensor:
    return torch.cat(torch.broadcast_tensors(*items), -1)


class _Compiler:
    """It computes the constant parts on the way, and refuses those that make no sense."""

    def __init__(self, source: FormulaText) -> None:
        self.source = source
        self.used: set[str] = set()
        self.draws = 0
        self.lookups: list[Lookup] = []
        self.place: int | None = None  # in the list that is being read

    def visit(self, node: ast.expr) -> Term:
        def apply(operation: Callable[..., Tensor], *operands: ast.expr) -> Term:
            return self.combine(operation, [self.visit(operand) for operand in operands])

        match node:
            case ast.Constant(value=int() | float() as number):
                return self.constant(number)
            case ast.Name(id=name) if name in self.source.variables:
                self.used.add(name)
                return lambda scope: scope.variables[name]
            case ast.Name(id=name) if self.source.is_time(name):
                self.used.add(name)
                return lambda scope: scope.time
            case ast.Name(id=name) if isinstance(by_row := self.source.constants[name], Tensor):  # in a `Batch`
                return lambda scope: by_row
            case ast.Name(id=name):
                return self.constant(self.source.constants[name])
            case ast.BinOp(left, ast.Pow(), right):
                return self.power(self.visit(left), self.visit(right))
            case ast.BinOp(left, op, right):
                return apply(OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op, operand):
                return apply(OPERATORS[type(op)], operand)
            case ast.BoolOp(op, values):
                return apply(lambda *v: reduce(OPERATORS[type(op)], v), *values)
            case ast.Compare(left, ops, rights):
                return apply(partial(_chain, [OPERATORS[type(op)] for op in ops]), left, *rights)
            case ast.Call(ast.Name(id=name), arguments) if name in DRAWS:
                return self.draw(name, [self.visit(argument) for argument in arguments])
            case ast.Call(ast.Name(id=name), arguments):
                return apply(FUNCTIONS[name], *arguments)
            case ast.Subscript(ast.Name(id=name) as table, place) if self.source.is_lookup(table, place):
                return self.lookup(name, place)
            case ast.Subscript(vector, ast.Constant(value=int() as index)):
                return apply(lambda v: v.expand(*v.shape[:-1], self.source.dim).narrow(-1, int(index), 1), vector)
            case ast.List(items):
                return self.combine(_stack, [self.item(item, place) for place, item in enumerate(items)])
        raise AssertionError(f"{ast.dump(node)} should have been refused")

    def lookup(self, name: str, node: ast.expr) -> Term:
        """An index outside the list gives NaN. Unless it depends on the state or on a draw, it is refused before."""
        outer, draws, self.used = self.used, self.draws, set()
        index = self.combine(FUNCTIONS["floor"], [self.visit(node)])
        if isinstance(index, Tensor):
            check_index(self.source, name, index[None])
        elif self.used == {"t"} and self.draws == draws:
            self.lookups.append(Lookup(name, index))
        self.used |= outer
        return self.combine(_entries, [self.constant(self.source.params[name]), index])

    def item(self, node: ast.expr, place: int) -> Term:
        """Of a list. A random draw in it is one number, that of its own coordinate."""
        outer, self.place = self.place, place
        term = self.visit(node)
        self.place = outer
        return term

    def combine(self, operation: Callable[..., Tensor], terms: list[Term]) -> Term:
        if all(isinstance(term, Tensor) for term in terms):
            return self.constant(operation(*terms).tolist())
        functions = [_as_function(term) for term in terms]
        return lambda scope: operation(*[function(scope) for function in functions])

    def draw(self, name: str, parameters: list[Term]) -> Term:
        kind, constants = DRAWS[name], [parameter for parameter in parameters if isinstance(parameter, Tensor)]
        fixed = kind(*constants) if len(constants) == len(parameters) else None  # it keeps its tables
        if fixed and fixed.at(torch.zeros_like(constants[0])).isnan().any():
            self.source.refuse_draw(name)
        index, place, functions = self.draws, self.place, [_as_function(parameter) for parameter in parameters]
        self.draws += 1

        def drawn(scope: Scope) -> Tensor:
            assert scope.draw is not None
            return scope.draw(index, fixed or _law(kind, [function(scope) for function in functions]), place)

        return drawn

    def constant(self, value: float | list[float]) -> Tensor:
        try:
            constant = torch.tensor(value, dtype=torch.float64).reshape(-1)
        except OverflowError:
            constant = torch.tensor([math.inf])
        if not constant.isfinite().all():
            self.source.refuse("a constant part of it is not finite; look for a runaway power or a division by 0")
        return constant

    def power(self, base: Term, exponent: Term) -> Term:
        if isinstance(exponent, Tensor) and not isinstance(base, Tensor):
            if exponent.abs().max() > MAX_POWER:
                self.source.refuse(f"a runaway power; keep exponents within ±{MAX_POWER}")
            if len(exponent) == 1:  # several times as fast as a tensor exponent
                number = exponent.item()
                return lambda scope: base(scope) ** number
        return self.combine(torch.pow, [base, exponent])
