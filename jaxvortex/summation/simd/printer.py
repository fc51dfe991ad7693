"""Prints a pair function as C, to go with the headers beside this file.

Targets lie in the lanes of a vector and sources are broadcast. Whatever depends on only one of the two is computed
once, before the loop over pairs.
"""

import math
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from jaxvortex.summation.pair_function import PairFunction, Role
from jaxvortex.summation.simd.graph import CONDITIONS, Graph, Node, lone_cubes, needed_for, shortcut
from jaxvortex.summation.simd.reader import read

LONG_LOOP = 120
"""A loop with fewer operations takes two target vectors at once, to hide latency. A longer one would spill."""
WAITING, LEAD = 48, 2
"""A loop with this many operations computes its square root this many sources ahead, which saves about a sixth."""

INFIX = {
    **{"add": "+", "sub": "-", "mul": "*", "div": "/"},
    **{"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "and": "&", "or": "|", "xor": "^"},
}
PREFIX = {"neg": "-", "not": "~"}


def print_kernel(function: PairFunction) -> str:
    """The whole source of a library that exports the FFI handler `pair_sum`."""
    return _Printer(function).source()


@cache
def header(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


def preamble(settings: dict[str, Any]) -> list[str]:
    """A macro for each setting, with braces around an array, and the headers that every kernel needs."""
    braces = str.maketrans("[]", "{}")
    macros = [f"#define {name} {str(np.asarray(value).tolist()).translate(braces)}" for name, value in settings.items()]
    return [*macros, header("vectors.h"), header("kernel.h")]


class _Printer:
    def __init__(self, function: PairFunction) -> None:
        self.function = function
        self.results = read(function, graph := Graph())
        widths = zip(function.output_roles, function.output_widths, strict=True)
        self.roles = [role for role, width in widths for _ in range(width)]
        self.cubes = lone_cubes(self.results)
        self.in_loop = [node for node in needed_for(self.results) if node.per_pair]
        self.unroll = 2 if len(self.in_loop) < LONG_LOOP else 1
        self.shortcut = shortcut(graph, self.results, self.early_root())
        nodes = needed_for(results := [*self.results, *self.shortcut.results])
        # Numbered afresh, so that dead code leaves no trace in the source, and so in the cache key.
        self.names = {node: f"v{i}" for i, node in enumerate(nodes)}
        used = {*results, *(argument for node in nodes if node.per_pair for argument in node.arguments)}
        outside = [node for node in nodes if node in used and not node.per_pair and node.constant is None]
        self.of_target = [node for node in outside if Role.SOURCE not in node.roles]
        self.of_source = [node for node in outside if Role.SOURCE in node.roles and node.operation != "input"]

    def source(self) -> str:
        widths = self.function.output_widths
        settings = {
            "REAL_BYTES": self.function.dtype.itemsize,
            "UNROLL": self.unroll,
            "OPERANDS": len(self.function.operands),
            "OUTPUTS": len(widths),
            "OUTPUT_WIDTHS": widths,
            "FOR_SOURCES": [int(role is Role.SOURCE) for role in self.function.output_roles],
            "SUMS": self.roles.count(Role.TARGET),
            "SOURCE_SUMS": self.roles.count(Role.SOURCE),
            "TARGET_VALUES": max(len(self.of_target), 1),
            "SOURCE_VALUES": max(len(self.of_source), 1),
            "OPERATIONS": len(self.in_loop) + len(self.results),
        }
        return "\n".join(
            [
                *preamble(settings),
                header("block.h"),
                *self.preparation("prepare_targets", self.of_target, "values[{}]"),
                *self.preparation("prepare_sources", self.of_source, "values[{} * SOURCE_VECTORS]"),
                *self.pair_loop(),
            ]
        )

    def preparation(self, name: str, wanted: list[Node], slot: str) -> list[str]:
        return [
            f"static inline void {name}(const real *const *operand, int64_t first, int64_t end, vec *values) {{",
            *(self.statement(node, self.names.__getitem__) for node in needed_for(wanted)),
            *(f"  {slot.format(i)} = (vec){self.names[node]};" for i, node in enumerate(wanted)),
            "}",
        ]

    def pair_loop(self) -> list[str]:
        sums = [(k, i) for k in range(self.unroll) for i in range(self.roles.count(Role.TARGET))]
        root = self.early_root()
        names = [self.namer(k)(node) for node in root for k in range(self.unroll)]
        ahead = [
            "  int64_t j = smaller(ahead, count - 1);",
            *self.statements(needed_for(root)),
            *(f"  roots[ahead % {2 * LEAD}][{k}] = {name};" for k, name in enumerate(names)),
        ]
        before = [f"  vec roots[{2 * LEAD}][UNROLL];", f"  for (uint64_t ahead = 0; ahead < {LEAD}; ahead++) {{"]
        return [
            "static inline void add_pairs(const real *const *operand, int64_t first, int64_t count,",
            "                             const vec *targets, const real *sources, vec *sums, Back back) {",
            *(f"  vec sum{i}_{k} = {{0}};" for k, i in sums),
            *([*before, *ahead, "  }"] if root else []),
            "  for (int64_t j = 0; j < count; j++) {",
            *([f"  uint64_t ahead = j + {LEAD};", "  {", *ahead, "  }"] if root else []),
            *(f"  vec {name} = roots[(uint64_t)j % {2 * LEAD}][{k}];" for k, name in enumerate(names)),
            *self.branches(root),
            "  }",
            *(f"  sums[{k} * SUMS + {i}] += sum{i}_{k};" for k, i in sums),
            "}",
        ]

    def branches(self, root: list[Node]) -> list[str]:
        conditions, simpler = self.shortcut
        if not conditions:
            return self.additions(self.results, root)
        tests = needed_for(conditions, given=root)
        either = " | ".join(self.namer(k)(node) for node in conditions for k in range(self.unroll))
        whole, short = (self.additions(results, [*root, *tests]) for results in (self.results, simpler))
        return [*self.statements(tests), f"  if (any_lane({either})) {{", *whole, "  } else {", *short, "  }"]

    def additions(self, results: list[Node], given: list[Node]) -> list[str]:
        for_targets, for_sources = (
            [node for node, role in zip(results, self.roles, strict=True) if role is side]
            for side in (Role.TARGET, Role.SOURCE)
        )
        names = [self.namer(k) for k in range(self.unroll)]
        return [
            *self.statements(needed_for(results, given)),
            *(f"  sum{i}_{k} += {name(node)};" for k, name in enumerate(names) for i, node in enumerate(for_targets)),
            *(
                f"  back.sums[j * SOURCE_SUMS + {i}] += "
                + " + ".join(f"(vec)((mask){name(node)} & back.live[{k}])" for k, name in enumerate(names))
                + ";"
                for i, node in enumerate(for_sources)
            ),
        ]

    def early_root(self) -> list[Node]:
        """The loop's only square root, if the processor would stall on it. That root is then computed in advance."""
        roots = [node for node in self.in_loop if node.operation in ("rsqrt_or_zero", "rsqrt", "sqrt")]
        if len(roots) != 1 or len(self.in_loop) < WAITING:
            return []
        return [*self.cubes.keys() & {*self.in_loop}] or roots

    def statements(self, nodes: list[Node]) -> list[str]:
        return [self.statement(node, self.namer(k)) for node in nodes if node.per_pair for k in range(self.unroll)]

    def namer(self, k: int) -> Callable[[Node], str]:
        """How the loop over pairs refers to each node, for its k-th vector of targets."""

        def name(node: Node) -> str:
            if node.per_pair:
                return f"{self.names[node]}_{k}"
            if node.constant is not None:
                return _constant(node.constant)
            if node in self.of_target:
                return f"({_type(node)})targets[{k} * TARGET_VALUES + {self.of_target.index(node)}]"
            if node in self.of_source:
                return f"({_type(node)})splat(sources[{self.of_source.index(node)} * SOURCE_CHUNK + j])"
            operand, column, width = self.location(node)
            return f"splat(operand[{operand}][(first + j) * {width} + {column}])"

        return name

    def location(self, node: Node) -> tuple[int, int, int]:
        assert isinstance(node.detail, tuple)
        return *node.detail, self.function.operands[node.detail[0]].width

    def statement(self, node: Node, name: Callable[[Node], str]) -> str:
        arguments = [name(argument) for argument in node.arguments]
        if node.constant is not None:
            value = _constant(node.constant)
        elif node.operation == "input":
            operand, column, width = self.location(node)
            start = f"operand[{operand}] + {column}"
            value = f"gather({start}, {width}, first, end)" if node.roles else f"splat(*({start}))"
        elif node in self.cubes:  # The C compiler drops the root and the square.
            cube = "moderate_cube" if self.cubes[node].operation == "moderate" else "rsqrt_cubed_or_zero"
            value = f"v_{cube}({name(self.cubes[node])})"
        elif node.operation in INFIX:
            value = f" {INFIX[node.operation]} ".join(arguments)
        elif node.operation in PREFIX:
            value = PREFIX[node.operation] + arguments[0]
        else:
            value = f"v_{node.operation}({', '.join(arguments)})"
        return f"  {_type(node)} {name(node)} = ({_type(node)})({value});"


def _type(node: Node) -> str:
    return "mask" if node.operation in CONDITIONS else "vec"


def _constant(value: float) -> str:
    if math.isnan(value):
        return 'splat(__builtin_nan(""))'
    return f"splat({value.hex().replace('inf', '__builtin_inf()')})"
