"""The Brunovsky-form residual z' - A z - B v, which every solver minimises."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from kgfl_torch.data.windows import Windows
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.brunovsky import brunovsky
from kgfl_torch.model.transform import Coefficients, Transform

PIECE_VALUES = 2**21  # features held in memory at once


@dataclass(frozen=True)
class Moments:
    """What the residual needs of the data: rates and means of D(x), and means of features * u.

    `table` is (rows, 2 depth + m, terms). The residual is linear in its rows, so any orthogonal mix of the
    windows serves, and a QR factor of a few rows stands for millions. Sums of squares over rows are means
    over windows.
    """

    table: Tensor
    depth: int

    @property
    def rate(self) -> Tensor:
        return self.table[:, : self.depth]

    @property
    def mean(self) -> Tensor:
        return self.table[:, self.depth : 2 * self.depth]

    @property
    def driven(self) -> Tensor:
        return self.table[:, 2 * self.depth :]


def chain_residual(
    transform: Transform, chain: int, coefficients: Coefficients, moments: Moments
) -> tuple[Tensor, Tensor]:
    """z' - A z - B v of one chain, as in the paper's (4), and z' alone. Each is (..., degree, rows).

    Leading axes of the chain's K, G (..., terms) and J (..., m, terms) run over sets of coefficients.
    """
    K, G, J = coefficients
    A, B = (K.new_tensor(matrix) for matrix in brunovsky([transform.degrees[chain]]))
    z_rate, z = (transform.chain_coordinates(D, K, chain) for D in (moments.rate, moments.mean))
    v = G @ moments.mean[:, 0].T + J.flatten(-2) @ moments.driven.flatten(1).T
    return z_rate - (A @ z + B * v[..., None, :]), z_rate


def window_columns(transform: Transform, windows: Windows, used: Tensor) -> Tensor:
    """The entries of the moments' table that `used` (2 depth + m, terms) marks, as (windows, columns)."""
    D = transform.D(windows.x).permute(1, 2, 0)
    depth, inputs = len(D), (windows.u - transform.input_centre).T

    def pick(k: int, block: int) -> Tensor:
        terms = used[block].nonzero()[:, 0]
        first, last = (int(terms[0]), int(terms[-1])) if len(terms) else (0, -1)
        return (D[k, first : last + 1] if last - first < len(terms) else D[k].index_select(0, terms)).T

    blocks = [windows.rate(pick(k, k)) for k in range(depth)]
    blocks += [windows.mean(pick(k, depth + k)) for k in range(depth)]
    blocks += [windows.driven(pick(0, 2 * depth + j), u) for j, u in enumerate(inputs)]
    return torch.cat([block.T for block in blocks]).T


def moments_of(columns: Tensor, used: Tensor, transform: Transform) -> Moments:
    table = columns.new_zeros(len(columns), *used.shape)
    table[:, used] = columns
    return Moments(table, (len(used) - len(transform.input_centre)) // 2)


def compressed(blocks: Iterable[Tensor]) -> tuple[Tensor, int]:
    """The R factor of the blocks stacked, found one block at a time, and how many rows they had."""
    factors, rows = [], 0
    for block in blocks:
        rows += len(block)
        factors.append(triangular(block))
        if sum(map(len, factors)) > max(512, 2 * block.shape[1]):
            factors = [triangular(torch.cat(factors))]
    return triangular(torch.cat(factors)), rows


def triangular(matrix: Tensor) -> Tensor:
    return torch.linalg.qr(matrix, mode="r").R if matrix.shape[0] > matrix.shape[1] else matrix


@torch.no_grad()
def measure(transform: Transform, stream: Iterable[Windows], used: Tensor) -> Moments:
    """The moments of any amount of data, by a chunked QR, in memory that does not grow with it."""
    size = max(2048, PIECE_VALUES // used.shape[1])
    pieces = (piece.to(used.device) for windows in stream if len(windows) for piece in windows.pieces(size))
    factor, rows = compressed(window_columns(transform, piece, used) for piece in pieces)
    check_finite(factor, transform, used)
    return moments_of(factor / rows**0.5, used, transform)


def check_finite(columns: Tensor, transform: Transform, used: Tensor) -> None:
    broken = (~columns.isfinite()).any(0).nonzero()
    if len(broken):
        name = transform.features.names[int(used.nonzero()[int(broken[0]), 1])]
        raise KGFLError(f"The term {name} is not finite at some states in the data. Remove it or change it.")
