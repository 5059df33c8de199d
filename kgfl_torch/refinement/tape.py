"""A dictionary's terms as a list of instructions, which one compiled loop can run for any dictionary."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numba
import numpy as np
import sympy

from kgfl_torch.dictionaries.functions import Functions
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.model.features import Features
from kgfl_torch.model.program import Program

OPERATIONS = "Mul Add Where Pow sin cos tanh Abs sign floor sqrt exp log tan atan sinh cosh".split()  # noqa: SIM905
MUL, ADD, WHERE, POW, SIN, COS, TANH, ABS, SIGN, FLOOR, SQRT, EXP, LOG, TAN, ATAN, SINH, COSH = range(17)


def compiled(function: Callable) -> Callable:
    """By Numba, at its first call. The machine code is kept if there is anywhere to write it."""
    jit = partial(numba.njit, function, error_model="numpy", fastmath={"contract"})
    try:
        return jit(cache=True)
    except RuntimeError:
        return jit(cache=False)


@dataclass(frozen=True, eq=False)
class Tape:
    """The standardised states fill the first registers, and the features end up in those of `terms`."""

    code: np.ndarray  # a row for each instruction: its operation, its result and up to four arguments
    registers: np.ndarray  # at the start, with the constants in place
    terms: np.ndarray

    def needed_for(self, terms: np.ndarray) -> np.ndarray:
        """The instructions on which some of the terms depend."""
        needed, kept = set(self.terms[terms].tolist()), []
        for instruction in reversed(self.code.tolist()):
            if instruction[1] in needed:
                needed.update(instruction[2:])
                kept.append(instruction)
        return np.array(kept[::-1], np.uint32).reshape(-1, 6)

    def values(self, states: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Some of the terms at standardised states: (samples, n) -> (samples, terms)."""
        values = np.empty((len(states), len(terms)))
        tabulate(self.needed_for(terms), self.registers.copy(), self.terms[terms], states, values)
        return values


def has_tape(features: Features) -> bool:
    """A user's own module has one if it can be traced to the operations that a tape knows."""
    if all(isinstance(part, Hermite | Functions) for part in features.dictionary.parts):
        return True
    try:
        tape_of(features)
    except ValueError:
        return False
    return True


def tape_of(features: Features) -> Tape:
    program, space = Program(), features.space
    states = program.inputs(len(space.names))
    x = [program.let(c + scale * s) for c, scale, s in zip(space.centre, space.scale, states, strict=True)]
    code: list[list[int]] = []
    registers, places = [0.0] * len(states), {state: k for k, state in enumerate(states)}

    def emit(operation: int, *arguments: int) -> int:
        code.append([operation, len(registers), *arguments, *[0] * (4 - len(arguments))])
        registers.append(0.0)
        return len(registers) - 1

    def place(value: sympy.Expr) -> int:
        if value not in places:
            places[value] = translate(value)
        return places[value]

    def translate(value: sympy.Expr) -> int:
        if value.is_number:
            registers.append(float(value))
            return len(registers) - 1
        if value.is_Symbol:
            return place(program.definitions[value])
        if value.is_Pow and value.exp in (2, sympy.S.Half):
            return emit(MUL if value.exp == 2 else SQRT, *[place(value.base)] * 2)
        operation, arguments = OPERATIONS.index(type(value).__name__), map(place, value.args)
        if operation in (MUL, ADD):
            return reduce(lambda a, b: emit(operation, a, b), arguments)
        return emit(operation, *arguments)

    shifted = zip(program.terms(features, x), features.origin.tolist(), strict=True)
    terms = [place(term - origin) for term, origin in shifted]
    terms[1 : 1 + len(states)] = range(len(states))
    return Tape(np.array(code, np.uint32).reshape(-1, 6), np.array(registers), np.array(terms, np.uint32))


@compiled
def run(code: np.ndarray, registers: np.ndarray) -> None:
    for k in range(len(code)):
        operation, a, b = code[k, 0], registers[code[k, 2]], registers[code[k, 3]]
        if operation == MUL:
            result = a * b
        elif operation == ADD:
            result = a + b
        elif operation == WHERE:
            result = registers[code[k, 4]] if a < b else registers[code[k, 5]]
        else:
            result = function(operation, a, b)
        registers[code[k, 1]] = result


@compiled
def function(operation: int, a: float, b: float) -> float:
    if operation == POW:
        return a**b
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TANH:
        return math.tanh(a)
    if operation == ABS:
        return abs(a)
    if operation == SIGN:
        return np.sign(a)
    if operation == FLOOR:
        return np.floor(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == TAN:
        return math.tan(a)
    if operation == ATAN:
        return math.atan(a)
    return math.sinh(a) if operation == SINH else math.cosh(a)


@compiled
def tabulate(
    code: np.ndarray, registers: np.ndarray, terms: np.ndarray, states: np.ndarray, values: np.ndarray
) -> None:
    for k in range(len(states)):
        for i in range(states.shape[1]):
            registers[i] = states[k, i]
        run(code, registers)
        for j in range(len(terms)):
            values[k, j] = registers[terms[j]]
