"""A jaxpr taken apart into its numbers and a `Program`, which all jaxprs share that differ only in those."""

import dataclasses
import hashlib
import os
from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
LIBRARIES = PACKAGE, f"{Path(jax.__file__).parent}{os.sep}"
"""Where the code lies that reads none of a user's variables."""
CUSTOM_RULES = "custom_jvp_call", "custom_vjp_call"
BODIES = {"cond": ("branches",), "while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}
DEEPEST_CLOSURE = 8

Operand = tuple[str, Any]
"""A "variable" or a "number" with its index, or a "fixed" value."""


class _Operation(NamedTuple):
    equation: JaxprEqn
    operands: tuple[Operand, ...]
    bodies: tuple["_Body", ...]
    """The branches of a `cond` or the parts of a loop, whose numbers are taken out too."""


class _Body(NamedTuple):
    operations: tuple[_Operation, ...]
    outputs: tuple[Operand, ...]

    def evaluate(self, numbers: Sequence[Any], *arguments: Any) -> list[Any]:
        tables: dict[str, Any] = {"variable": list(arguments), "number": numbers}

        def values(operands: tuple[Operand, ...]) -> list[Any]:
            return [entry if kind == "fixed" else tables[kind][entry] for kind, entry in operands]

        for equation, operands, bodies in self.operations:
            parts = [partial(body.evaluate, numbers) for body in bodies]
            found = _controlled(equation, parts, values(operands)) if parts else _bound(equation, values(operands))
            tables["variable"] += found
        return values(self.outputs)

    def outline(self) -> list[Any]:
        """The operations, in a form that is the same in every process."""
        return [(e.primitive.name, operands, [b.outline() for b in bodies]) for e, operands, bodies in self.operations]


@dataclasses.dataclass(eq=False)
class Program:
    """The equations of a function. Equal programs are the same object, so `jit` compares them at no cost."""

    body: _Body
    places: tuple[tuple[int, int | None], ...]
    """For each number, its array and its entry in that array, or None for the whole."""
    input_types: tuple[Any, ...]
    outputs: Any

    def each_number(self, arrays: Sequence[Any]) -> list[Any]:
        return [arrays[i] if j is None else arrays[i][j] for i, j in self.places]

    def __call__(self, arrays: Sequence[Any], arguments: Sequence[Any]) -> Any:
        packed = {i for i, j in self.places if j is not None}
        parts = [jnp.unstack(lax.stop_gradient(array)) if i in packed else array for i, array in enumerate(arrays)]
        pairs = zip(arguments, self.input_types, strict=True)
        inputs = (given if given.dtype == like.dtype else given.astype(like.dtype) for given, like in pairs)
        found = self.body.evaluate(self.each_number(parts), *inputs)
        return jax.tree.unflatten(self.outputs, [jnp.asarray(value) for value in found])


_programs: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
_sealed: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def take_apart(jaxpr: ClosedJaxpr, outputs: Any, **options: Any) -> tuple[Program, list[Any]]:
    """The program and its arrays. The options are those of `_Walk`."""
    walk = _Walk(**options)
    body, key = walk.through(jaxpr)
    arrays = [value for value, is_scalar in walk.numbers if not is_scalar]
    wholes = iter(range(len(arrays)))
    places: list[tuple[int, int | None]] = []
    scalars: dict[np.dtype, list[Any]] = {}  # They share one array for each precision, as a call pays for each array.
    for value, is_scalar in walk.numbers:
        if is_scalar:
            (group := scalars.setdefault(value.dtype, [])).append(value)
            places.append((len(arrays) + list(scalars).index(value.dtype), len(group) - 1))
        else:
            places.append((next(wholes), None))
    program = Program(body, tuple(places), tuple(jaxpr.in_avals), outputs)
    return _programs.setdefault((key, program.places, outputs), program), arrays + list(map(np.array, scalars.values()))


@dataclasses.dataclass
class _Walk:
    """Goes through a jaxpr, and collects its numbers by their position, whatever their values."""

    reads_rules: bool = True
    """Whether custom derivatives count. They need not where none is taken."""
    keeps_roots: bool = False
    """Whether whole and half exponents stay in the program."""
    within: tuple[Any, ...] = ()
    """The custom derivatives whose traces this is a part of. Each usually calls its own function again."""
    numbers: list[tuple[Any, bool]] = dataclasses.field(default_factory=list, init=False)

    def through(self, closed: Any) -> tuple[_Body, Hashable]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known: dict[Any, Operand] = {variable: ("variable", i) for i, variable in enumerate(jaxpr.invars)}
        known |= {variable: ("variable", -1 - i) for i, variable in enumerate(jaxpr.constvars)}
        constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False)
        known |= {variable: self.number(value, variable.aval) for variable, value in constants}
        keys: list[Hashable] = [variable.aval for variable in known]
        operations, variables = [], len(jaxpr.invars)

        def operand(atom: Any, is_exponent: bool = False) -> Operand:
            if not isinstance(atom, Literal):
                return known[atom]
            aval: Any = atom.aval
            keys.append(aval)
            is_whole = jnp.issubdtype(aval.dtype, jnp.integer) or aval.dtype == bool
            if not aval.shape and (is_whole or (is_exponent and float(atom.val) % 0.5 == 0)):
                return "fixed", np.asarray(atom.val, aval.dtype)[()]
            return self.number(atom.val, aval)

        for equation in jaxpr.eqns:
            is_power = self.keeps_roots and equation.primitive.name == "pow"
            operands = tuple(operand(atom, is_power and i == 1) for i, atom in enumerate(equation.invars))
            parts, parameters = _parts(equation), equation.params
            walked = [self.through(part) for name in parts for part in jax.tree.leaves(parameters[name])]
            if equation.primitive.name in CUSTOM_RULES:
                parameters = {"function": parameters["call_jaxpr"], "rule": self.rule(equation)}
            settings = tuple((name, self.key(value)) for name, value in parameters.items() if name not in parts)
            keys.append((equation.primitive, operands, settings, *(key for _, key in walked)))
            # Without its literals, for JAX gives out its old copy of a NumPy array for as long as that copy lives.
            bare = equation.replace(invars=[], params=equation.params | dict.fromkeys(parts))
            operations.append(_Operation(bare, operands, tuple(body for body, _ in walked)))
            known |= {variable: ("variable", variables + i) for i, variable in enumerate(equation.outvars)}
            variables += len(equation.outvars)
        outputs = tuple(map(operand, jaxpr.outvars))
        return _Body(tuple(operations), outputs), (*keys, outputs)

    def number(self, value: Any, aval: Any) -> Operand:
        # A copy, as the user may change a NumPy array while the call is under way.
        is_shared = isinstance(value, jax.Array) or not isinstance(aval, jax.core.ShapedArray)
        own = value if is_shared else np.array(value, aval.dtype)
        self.numbers.append((own, isinstance(own, np.ndarray) and not own.ndim and own.dtype.kind == "f"))
        return "number", len(self.numbers) - 1

    def rule(self, equation: JaxprEqn) -> Any:
        """What stands for a custom derivative, which JAX would not trace until it is needed."""
        is_forward = equation.primitive.name == CUSTOM_RULES[0]
        parts = equation.params["call_jaxpr"], equation.params["jvp_jaxpr_fun" if is_forward else "bwd"]
        source = tuple(getattr(part, "jaxpr", part).debug_info.func_src_info for part in parts)
        if not self.reads_rules or source in self.within or source[1].rpartition(" at ")[2].startswith(PACKAGE):
            return source
        try:
            jaxpr = jax.make_jaxpr(partial(_derivative, equation, is_forward))(*(atom.aval for atom in equation.invars))
        except Exception:  # A rule may refuse, and then nothing shows that it is the same as another.
            return _Itself(object())
        return _Walk(within=(*self.within, source)).key(jaxpr)

    def key(self, value: Any, depth: int = 0) -> Any:
        """What a parameter of an equation amounts to. Tracing makes many of them anew, though they are the same."""
        if value is None or isinstance(value, str | int | np.dtype):
            return type(value), value
        if isinstance(value, Jaxpr | ClosedJaxpr):
            known, options = _sealed.setdefault(value, {}), (self.reads_rules, False, self.within)
            if options not in known:
                key = (walk := _Walk(*options)).through(value)[1], *(_digest(number) for number, _ in walk.numbers)
                known[options] = _programs.setdefault(key, _Itself(object()))
            return known[options]
        if depth < DEEPEST_CLOSURE and (parts := _contents(value)) is not None:
            return type(value), *(self.key(part, depth + 1) for part in parts)
        try:
            hash(value)
        except TypeError:  # Such as an array, which a callback will read only when it runs.
            return _Itself(value)
        return _Itself(value) if isinstance(value, jax.core.Tracer) else (type(value), value)


def _derivative(equation: JaxprEqn, is_forward: bool, *inputs: Any) -> Any:
    def is_real(value: Any) -> bool:
        return jnp.issubdtype(value.dtype, jnp.inexact)

    def function(varied: dict[int, Any]) -> list[Any]:
        return list(filter(is_real, _bound(equation, [varied.get(i, value) for i, value in enumerate(inputs)])))

    varied = {i: value for i, value in enumerate(inputs) if i >= equation.params["num_consts"] and is_real(value)}
    if is_forward:
        return jax.jvp(function, (varied,), (varied,))
    values, pull_back = jax.vjp(function, varied)
    return pull_back(values)


def _bound(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    primitive = equation.primitive
    bound: Any = primitive.get_bind_params(equation.params)
    functions, parameters = bound if isinstance(bound, tuple) else ((), bound)  # Older JAX gives a pair.
    with equation.ctx.manager:
        found = primitive.bind(*functions, *inputs, **parameters)
    return list(found) if primitive.multiple_results else [found]


def _parts(equation: JaxprEqn) -> tuple[str, ...]:
    """The parameters that hold the bodies of a branch or a loop."""
    return () if equation.params.get("branches_platforms") else BODIES.get(equation.primitive.name, ())


def _controlled(equation: JaxprEqn, parts: list[Any], inputs: list[Any]) -> list[Any]:
    """A branch or a loop, with these functions for its bodies."""
    name, given = equation.primitive.name, equation.params
    if name == "cond":
        return lax.switch(inputs[0], parts, *inputs[1:])
    if name == "while":
        first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        goes_on, turn = partial(parts[0], *inputs[:first]), partial(parts[1], *inputs[first:second])
        return lax.while_loop(lambda carry: goes_on(*carry)[0], lambda carry: turn(*carry), inputs[second:])
    if "ft_in" in given:  # Newer JAX.
        constants, start, rows = map(list, given["ft_in"].update(inputs).unpack())
    else:
        first, second = given["num_consts"], given["num_consts"] + given["num_carry"]
        constants, start, rows = inputs[:first], inputs[first:second], inputs[second:]

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        found = parts[0](*constants, *carry, *row)
        return found[: len(start)], found[len(start) :]

    end, stacked = lax.scan(step, start, rows, given["length"], given["reverse"], given["unroll"])
    return [*end, *stacked]


class _Itself:
    """A key that equals only the key of the same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value


def _digest(number: Any) -> Hashable:
    if not isinstance(number, np.ndarray | jax.Array) or isinstance(number, jax.core.Tracer):
        return _Itself(number)
    is_key = jnp.issubdtype(number.dtype, jax.dtypes.prng_key)
    with jax.core.eval_context():
        return hashlib.sha256(np.asarray(jax.random.key_data(number) if is_key else number).tobytes()).digest()


def _closed_over(cell: Any) -> Any:
    return tuple(cell.cell_contents.items()) if type(cell.cell_contents) is dict else cell.cell_contents


def _contents(value: Any) -> Sequence[Any] | None:
    if isinstance(value, tuple):
        return value
    if isinstance(value, partial):
        return value.func, value.args, *value.keywords.items()
    if isinstance(value, FunctionType):
        # A user's callback reads its variables only when it runs, so they count and their present values do not.
        cells, is_ours = value.__closure__ or (), value.__code__.co_filename.startswith(LIBRARIES)
        variables = map(_closed_over, cells) if is_ours else map(_Itself, (value.__globals__, *cells))
        return _Itself(value.__code__), value.__defaults__, *(value.__kwdefaults__ or {}).items(), *variables
    if not type(value).__module__.startswith(("jax.", "jaxvortex.")):
        return None
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    is_wrapper = callable(value) and type(value).__eq__ is object.__eq__ and hasattr(value, "__dict__")
    return list(vars(value).values()) if is_wrapper else None
