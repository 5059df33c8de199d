"""The learned plant's x' as a program, for loops that run on plain floats or in C."""

from collections.abc import Callable, Sequence
from typing import Any

from sympy import Expr

from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Program


def has_hidden_states(model: Linearization) -> bool:
    """Whether a model fitted from y alone has states beyond the steered outputs' chains."""
    beyond = len(model.state_names) > sum(model.relative_degree) or model.approximate
    return model.signals.output_only and beyond


def scalar_rate(model: Linearization) -> Callable[[list[float], Sequence[float]], list[float]]:
    """`model.derivative` on plain floats, with any disturbances after the inputs."""
    program = Program()
    x, u = program.inputs(len(model.state_names)), program.inputs(len(model.transform.input_centre))
    return program.function([x, u], rate_of(model, x, u, program))


def rate_of(model: Linearization, x: Sequence[Expr], u: Sequence[Expr], program: Program) -> list[Expr]:
    """`model.derivative` at x and u. A module that cannot be traced raises KGFLError."""
    scale, dot = model.transform.features.space.scale, program.dot

    def driven(offsets: Sequence[Any], gains: Sequence[Sequence[Any]]) -> list[Any]:
        return [dot([1, *u], [offset, *row]) for offset, row in zip(offsets, gains, strict=True)]

    if has_hidden_states(model) or model.approximate:
        return driven(*model.fields.symbolic(x, program)[1:])
    z, zeta, eta = model.transform.symbolic(x, program)
    chains = zip(chain_slices(model.relative_degree), driven(zeta, eta), strict=True)
    z_rate = [rate for chain, v in chains for rate in (*z[chain][1:], v)]
    if model.disturbance_names:  # they may act on the upper rows too, which only the fields describe
        m, centre = len(model.input_names), model.fields.input_centre.tolist()
        changes = [value - usual for value, usual in zip(u[m:], centre[m:], strict=True)]
        push = program.along(x, [dot(row[m:], changes) for row in model.fields.symbolic(x, program)[2]])
        for chain in chain_slices(model.relative_degree):
            for k in range(chain.start, chain.stop - 1):
                z_rate[k] = program.let(z_rate[k] + push(z[k]))
    if model.signals.output_only:
        return z_rate
    rate = driven(*model.fields.symbolic(x, program)[1:]) if len(z) < len(x) else [0] * len(x)
    # The least change, on the data's scale, that gives each z its rate: Gram-Schmidt on the rows of dz/dx.
    done: list[tuple[list[Any], Any]] = []
    for slopes, wanted in zip(program.jacobian(z, x), z_rate, strict=True):
        row = direction = [program.let(slope * size) for slope, size in zip(slopes, scale, strict=True)]
        for earlier, weight in done:
            overlap = program.let(dot(direction, earlier) * weight)
            direction = [program.let(a - overlap * b) for a, b in zip(direction, earlier, strict=True)]
        weight = program.let(1 / (dot(direction, direction) + 1e-12 * dot(row, row) + 1e-300))
        step = program.let((wanted - dot(slopes, rate)) * weight)
        rate = [program.let(r + step * size * a) for r, size, a in zip(rate, scale, direction, strict=True)]
        done.append((direction, weight))
    return rate
