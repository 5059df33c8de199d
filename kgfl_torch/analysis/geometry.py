"""The geometry of x' = f(x) + g(x) u, by forward-mode autograd, for given or learned fields.

Fields are batched callables, f: (..., n) -> (..., n) and g: (..., n) -> (..., n, m). `scale` is the typical
size of each state, (n,): lengths and angles are measured in x / scale, so that units do not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.func import jvp

from kgfl_torch.errors import KGFLError
from kgfl_torch.model.lie import lie_derivative

__all__ = [
    "KoopmanGenerator",
    "closed_loop_generator",
    "controllability_matrix",
    "controllability_rank",
    "involutivity_defect",
    "lie_bracket",
    "lie_derivative",
]

Field = Callable[[Tensor], Tensor]
Points = Tensor | ArrayLike


def lie_bracket(f: Field, g: Field) -> Field:
    """[f, g] = ad_f g = Dg f - Df g, for two fields (..., n) -> (..., n)."""
    return lambda x: lie_derivative(g, f)(x) - lie_derivative(f, g)(x)


def controllability_matrix(f: Field, g: Field, x: Points, depth: int | None = None) -> Tensor:
    """[g, ad_f g, ..., ad_f^depth g], (..., n, m (depth + 1)). The depth is n - m by default.

    Each level of depth costs about three times the last.
    """
    x, m = _checked(f, g, x, depth)
    return _brackets(f, g, max(x.shape[-1] - m, 0) if depth is None else depth)(x).mT


def controllability_rank(
    f: Field,
    g: Field,
    x: Points,
    *,
    depth: int | None = None,
    scale: Points | None = None,
    tolerance: float = 1e-8,
) -> Tensor:
    """The dimension of span(g, ..., ad_f^depth g) at each point, (...,). By default depth = n - 1.

    A bracket counts if the direction it adds exceeds `tolerance`, relative to the direction that its parent
    added and to the speed of the drift. So weak links in a chain do not multiply. For learned fields, set
    the tolerance above their relative error.
    """
    x, _ = _checked(f, g, x, depth)
    f, g, x = _rescaled(f, g, x, scale)
    columns = _brackets(f, g, x.shape[-1] - 1 if depth is None else depth)(x)
    frame, _ = _staircase(f, g, x, columns, tolerance)
    return frame.any(-1).sum(-1)


def involutivity_defect(
    f: Field,
    g: Field,
    x: Points,
    *,
    depth: int | None = None,
    scale: Points | None = None,
    tolerance: float = 1e-8,
) -> Tensor:
    """How far span(g, ..., ad_f^k g) is from involutive, for k = 0, ..., depth: (..., depth + 1).

    It is the root sum of squares, over the pairs of an orthonormal frame of the span, of the part of their
    bracket that leaves the span: a twist in radians per unit of x / scale, whichever fields span it.
    Full-state linearization needs zero at every k up to the default depth, n - m - 1. Relative degree r with
    one input needs it at k = r - 2. `tolerance` decides the span's dimension, as in `controllability_rank`.
    """
    x, m = _checked(f, g, x, depth)
    f, g, x = _rescaled(f, g, x, scale)
    depth = max(x.shape[-1] - m - 1, 0) if depth is None else depth
    columns, slopes = _jacobian(_brackets(f, g, depth), x)
    frame, mixing = _staircase(f, g, x, columns, tolerance)
    # The mixing may be held constant: its own derivative only adds terms inside the span.
    along = torch.einsum("...id,...jc,...dcn->...ijn", frame, mixing, slopes)
    brackets = along - along.transpose(-2, -3)
    defects = []
    for count in range(m, m * (depth + 1) + 1, m):
        span, pairs = frame[..., :count, :], brackets[..., :count, :count, :].flatten(-3, -2)
        defects.append(torch.linalg.matrix_norm(pairs - pairs @ span.mT @ span) / 2**0.5)
    return torch.stack(defects, -1)


@dataclass(frozen=True)
class KoopmanGenerator:
    """The closed-loop generator on span(z). Both defects are zero where the paper's first theorem holds."""

    matrix: Tensor  # L, (r, r), the best fit of L_(f + g alpha) z = L z
    invariance_defect: float  # what that fit leaves over, relative to the speed of z
    nilpotency_defect: float  # |L^r| / |L|^(r - 1), relative to the speed of z


def closed_loop_generator(f: Field, g: Field, z: Field, alpha: Field, x: Points) -> KoopmanGenerator:
    """Project the Koopman generator under u = alpha(x) on span(z), by least squares over the points x.

    z maps (..., n) to (..., r), and alpha to (..., m). The defects are taken in an orthonormal basis of the
    span, so they depend neither on the basis nor on units. The speed is the open or closed loop's, whichever
    is larger.
    """
    x, _ = _checked(f, g, x, None)
    x = x.reshape(-1, x.shape[-1])
    values = z(x).reshape(len(x), -1)
    r = values.shape[-1]
    rank = int(torch.linalg.matrix_rank(values / values.norm(dim=0).clamp_min(1e-30)))
    if rank < r or len(x) <= r:
        raise KGFLError(
            f"The {r} functions in z must be independent on more than {r} points, but span {rank} "
            f"dimensions on {len(x)}. Give more points, or drop a function."
        )
    open_rate = lie_derivative(z, f)(x).reshape(values.shape)
    closed_rate = lie_derivative(z, lambda x: f(x) + (g(x) * alpha(x).unsqueeze(-2)).sum(-1))(x)
    if not closed_rate.isfinite().all():
        raise KGFLError(
            "The closed loop is not finite at every point. Leave out those where alpha is singular."
        )
    basis, triangle = torch.linalg.qr(values)
    rates = torch.stack([open_rate, closed_rate.reshape(values.shape)]) @ triangle.inverse()
    generator = basis.T @ rates[1]
    speed = _size(rates).max()
    power = torch.linalg.matrix_power(generator / _size(generator), r - 1) @ generator
    return KoopmanGenerator(
        matrix=torch.linalg.solve(triangle, generator @ triangle).T,
        invariance_defect=(_size(rates[1] - basis @ generator) / speed).item(),
        nilpotency_defect=(_size(power) / speed).item(),
    )


def _brackets(f: Field, g: Field, depth: int) -> Field:
    """x -> the fields g, ad_f g, ..., ad_f^depth g as rows, (..., m (depth + 1), n)."""

    def levels(x: Tensor, depth: int) -> Tensor:
        if depth == 0:
            return g(x).mT.unsqueeze(-3)
        lower, rates = jvp(lambda x: levels(x, depth - 1), (x,), (f(x),))[:2]
        last = lower[..., -1, :, :]
        pushed = jvp(f, (x.unsqueeze(-2).expand_as(last).contiguous(),), (last,))[1]
        return torch.cat([lower, (rates[..., -1, :, :] - pushed).unsqueeze(-3)], -3)

    return lambda x: levels(x, depth).flatten(-3, -2)


def _staircase(f: Field, g: Field, x: Tensor, fields: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt on the rows of `_brackets`: frame = mixing @ fields. A dependent row becomes zero."""
    (drift, drift_slope), (gain, gain_slope) = _jacobian(f, x), _jacobian(g, x)
    speed = drift.norm(dim=-1) + _size(drift_slope)
    references = list((gain.norm(dim=-2) + gain_slope.norm(dim=(-3, -2))).unbind(-1))
    count, n = fields.shape[-2:]
    rows = torch.cat([fields, torch.eye(count).to(x).expand(*fields.shape[:-1], count)], -1)
    done = rows[..., :0, :]
    for row in rows.split(1, -2):
        for _ in range(2):  # twice, or rounding would pass for a new direction
            row = row - row[..., :n] @ done[..., :n].mT @ done
        added, reference = row[..., 0, :n].norm(dim=-1), references.pop(0)
        is_new = (added > tolerance * reference) & (done.any(-1).sum(-1) < n)
        references.append(speed * torch.where(is_new, added, reference))
        done = torch.cat([done, row / torch.where(is_new, added, torch.inf)[..., None, None]], -2)
    return done[..., :n], done[..., n:]


def _jacobian(function: Field, x: Tensor) -> tuple[Tensor, Tensor]:
    """The value (..., *shape), and its derivative along each state (..., n, *shape)."""
    copies = x.unsqueeze(-2).expand(*x.shape, x.shape[-1]).contiguous()
    value, slopes = jvp(function, (copies,), (torch.eye(x.shape[-1]).to(x).expand_as(copies),))[:2]
    return value.select(x.ndim - 1, 0), slopes


def _size(matrix: Tensor) -> Tensor:
    return torch.linalg.matrix_norm(matrix, 2).clamp_min(torch.finfo(matrix.dtype).tiny)


def _rescaled(f: Field, g: Field, x: Tensor, scale: Points | None) -> tuple[Field, Field, Tensor]:
    if scale is None:
        return f, g, x
    unit = torch.as_tensor(scale, dtype=x.dtype, device=x.device)
    if unit.shape != x.shape[-1:] or not ((unit > 0) & unit.isfinite()).all():
        raise KGFLError(f"scale must hold {x.shape[-1]} positive numbers, but is {unit.tolist()}.")
    return lambda s: f(s * unit) / unit, lambda s: g(s * unit) / unit[:, None], x / unit


def _checked(f: Field, g: Field, x: Points, depth: int | None) -> tuple[Tensor, int]:
    """The points as a tensor, and the number of inputs."""
    if not (isinstance(x, Tensor) and x.is_floating_point()):
        x = torch.as_tensor(x, dtype=torch.float64)
    if depth is not None and depth < 0:
        raise KGFLError(f"depth must be at least 0, but is {depth}.")
    drift, gain = f(x), g(x)
    if drift.shape != x.shape or gain.shape[:-1] != x.shape:
        raise KGFLError(
            f"For points of shape {tuple(x.shape)}, f must have that shape and g one more axis, for the "
            f"inputs. They have {tuple(drift.shape)} and {tuple(gain.shape)}."
        )
    if not (x.isfinite().all() and drift.isfinite().all() and gain.isfinite().all()):
        raise KGFLError("x, f(x) or g(x) is not finite at some points. Leave those points out.")
    return x.contiguous(), gain.shape[-1]
