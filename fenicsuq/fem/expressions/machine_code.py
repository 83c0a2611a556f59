"""Compiles traced expressions to a loop over points, in which every number is a register of lanes.

LLVM does this in hundredths of a second, so a user's law needs no cache, and the kernels that call it
through its address are compiled once for all laws.
"""

import ctypes
import functools
from collections.abc import Mapping, Sequence

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from fenicsuq.fem.expressions.tracing import Symbol, Term, ancestors
from fenicsuq.jit import PROCESSOR
from fenicsuq.linalg import LANES

_NUMBER, _INTEGER = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_NUMBER, LANES)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_LOGIC = {"bitwise_and": "and_", "bitwise_or": "or_", "invert": "not_"}
_COMPARISONS = {"less": "<", "less_equal": "<="}
_MOST_ROOT_STEPS = 60  # enough for bisection alone to reach round-off
_ROOT_RTOL, _ROOT_ATOL = 1e-9, 1e-15  # of the last step, which is still taken


def _constant(number: float) -> ir.Constant:
    return ir.Constant(_VECTOR, [float(number)] * LANES)


def _free_unknowns(symbols: list[Symbol]) -> dict[Symbol, frozenset[Symbol]]:
    """For each symbol, the unknowns of the root searches within whose loops it must be computed."""
    free: dict[Symbol, frozenset[Symbol]] = {}
    for symbol in symbols:
        inherited = frozenset().union(*(free.get(operand, ()) for operand in symbol.operands))
        if symbol.operation == "root":
            inherited -= {symbol.operands[0]}
        free[symbol] = frozenset([symbol]) if symbol.operation == "unknown" else inherited
    return free


class _Writer:
    """Writes the instructions for one point. `values` maps the symbols computed so far to their registers."""

    def __init__(self, builder: ir.IRBuilder, arrays: Mapping[str, ir.Value]):
        self.builder, self.arrays = builder, arrays

    def entry(self, array: str, position: int) -> ir.Value:
        return self.builder.gep(self.arrays[array], [_INTEGER(position)])

    def compute(self, terms: Sequence[Term], values: dict[Symbol, ir.Value]) -> list[ir.Value]:
        symbols = ancestors(terms)
        free = _free_unknowns(symbols)
        for symbol in symbols:
            if symbol not in values and all(unknown in values for unknown in free[symbol]):
                values[symbol] = self._operation(symbol, values)
        return [values[term] if isinstance(term, Symbol) else _constant(term) for term in terms]

    def _operation(self, symbol: Symbol, values: dict[Symbol, ir.Value]) -> ir.Value:
        builder, name = self.builder, symbol.operation
        if name == "input":
            return builder.load(self.entry(*symbol.operands), align=8)
        if name == "root":
            return self._root(*symbol.operands, values=values)
        operands = [values[x] if isinstance(x, Symbol) else _constant(x) for x in symbol.operands]
        if name == "frozen":
            return operands[0]
        if name in _LOGIC:
            return getattr(builder, _LOGIC[name])(*map(self._condition, operands))
        if name == "where":
            return builder.select(self._condition(operands[0]), *map(self.number, operands[1:]))
        operands = [self.number(operand) for operand in operands]
        if name in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[name])(*operands, flags=["contract"])
        if name in _COMPARISONS:
            return builder.fcmp_ordered(_COMPARISONS[name], *operands)
        if name == "sqrt":
            return self._call(f"llvm.sqrt.v{LANES}f64", *operands)
        return self._lane_by_lane("pow" if name == "power" else name.replace("arc", "a"), operands)

    def number(self, value: ir.Value) -> ir.Value:
        return value if value.type == _VECTOR else self.builder.uitofp(value, _VECTOR)

    def _condition(self, value: ir.Value) -> ir.Value:
        return self.builder.fcmp_unordered("!=", value, _constant(0)) if value.type == _VECTOR else value

    def _call(self, name: str, *operands: ir.Value) -> ir.Value:
        module, kind = self.builder.module, operands[0].type
        if name not in module.globals:
            ir.Function(module, ir.FunctionType(kind, [kind] * len(operands)), name)
        return self.builder.call(module.globals[name], operands)

    def _lane_by_lane(self, name: str, operands: list[ir.Value]) -> ir.Value:
        result = _constant(0)
        for lane in map(_INTEGER, range(LANES)):
            value = self._call(name, *(self.builder.extract_element(x, lane) for x in operands))
            result = self.builder.insert_element(result, value, lane)
        return result

    def _root(self, unknown: Symbol, guess: Term, residual: Term, slope: Term, *, values: dict) -> ir.Value:
        """Newton's method, which bisects where it would leave a bracket. A lane that has converged rests."""
        builder, nan = self.builder, _constant(np.nan)
        start = [*self.compute([guess], values), nan, nan, self._condition(_constant(0)), _INTEGER(0)]
        x, negative, positive, done, count = carried = _begin_loop(builder, start)

        value, rate = self.compute([residual, slope], {**values, unknown: x})
        below = builder.fcmp_ordered("<", value, _constant(0))
        negative, positive = builder.select(below, x, negative), builder.select(below, positive, x)
        step = builder.fdiv(value, rate)
        ahead = builder.fsub(x, step)
        size, scale = (self._call(f"llvm.fabs.v{LANES}f64", number) for number in (step, x))
        limit = builder.fadd(builder.fmul(scale, _constant(_ROOT_RTOL)), _constant(_ROOT_ATOL))
        small = builder.fcmp_unordered("<=", size, limit)
        product = builder.fmul(builder.fsub(ahead, negative), builder.fsub(ahead, positive))
        outside = builder.and_(builder.fcmp_ordered(">=", product, _constant(0)), builder.not_(small))
        middle = builder.fmul(builder.fadd(negative, positive), _constant(0.5))
        x = builder.select(done, x, builder.select(outside, middle, ahead))
        done, count = builder.or_(done, small), builder.add(count, _INTEGER(1))

        bits = ir.IntType(LANES)
        lanes_left = builder.icmp_signed("!=", builder.bitcast(done, bits), bits(-1))
        again = builder.and_(lanes_left, builder.icmp_signed("<", count, _INTEGER(_MOST_ROOT_STEPS)))
        _end_loop(builder, carried, [x, negative, positive, done, count], again)
        return builder.select(done, x, nan)


def _begin_loop(builder: ir.IRBuilder, start: list[ir.Value]) -> list[ir.Value]:
    before, body = builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    carried = [builder.phi(value.type) for value in start]
    for variable, value in zip(carried, start, strict=True):
        variable.add_incoming(value, before)
    return carried


def _end_loop(
    builder: ir.IRBuilder, carried: list[ir.Value], updates: list[ir.Value], again: ir.Value
) -> None:
    for variable, value in zip(carried, updates, strict=True):
        variable.add_incoming(value, builder.block)
    after = builder.append_basic_block()
    builder.cbranch(again, carried[0].parent, after)
    builder.position_at_end(after)


def write_loop(inputs: Mapping[str, int], outputs: Mapping[str, Sequence[Term]]) -> str:
    """LLVM source of `loop(points, *inputs, *outputs)`, on arrays (points >= 1, entries, LANES)."""
    widths = {**inputs, **{name: len(terms) for name, terms in outputs.items()}}
    signature = ir.FunctionType(ir.VoidType(), [_INTEGER] + [_VECTOR.as_pointer()] * len(widths))
    function = ir.Function(ir.Module(), signature, "loop")
    builder = ir.IRBuilder(function.append_basic_block())
    (point,) = _begin_loop(builder, [_INTEGER(0)])
    arrays = {
        name: builder.gep(array, [builder.mul(point, _INTEGER(width))])
        for (name, width), array in zip(widths.items(), function.args[1:], strict=True)
    }
    writer = _Writer(builder, arrays)
    results = iter(writer.compute([term for terms in outputs.values() for term in terms], {}))
    for name, terms in outputs.items():
        for position in range(len(terms)):
            builder.store(writer.number(next(results)), writer.entry(name, position), align=8)
    following = builder.add(point, _INTEGER(1))
    _end_loop(builder, [point], [following], builder.icmp_signed("<", following, function.args[0]))
    builder.ret_void()
    return str(function.module)


class Loop:
    """A compiled loop. Kernels call its `address`, which is valid while this object lives."""

    def __init__(self, source: str):
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_default_triple().create_target_machine(jit=True, **PROCESSOR)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
        self._engine.finalize_object()
        self.address = self._engine.get_function_address("loop")

    def __call__(self, *arrays: np.ndarray) -> None:
        if len(arrays[0]):
            prototype = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * len(arrays))
            prototype(self.address)(len(arrays[0]), *(array.ctypes.data for array in arrays))


compile_loop = functools.lru_cache(maxsize=32)(Loop)
