"""From a reference for the steered outputs to one for the substitutes with which the chains start."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from kgfl_torch.control.design import Chains
from kgfl_torch.control.learned_plant import data_box, states_at_rest, states_in_data
from kgfl_torch.control.references import heads_of, with_outputs
from kgfl_torch.dictionaries.base import Space
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.sum import Sum
from kgfl_torch.errors import KGFLError
from kgfl_torch.model.brunovsky import brunovsky, chain_slices
from kgfl_torch.model.features import Features
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.model.program import Program
from kgfl_torch.model.transform import RowForm

ORDER = 4  # of the polynomial through the equilibria


@dataclass(frozen=True)
class Substitution:
    """h = rest(y) + series [y', y'', ...], and its derivatives as far as the reference has them.

    About the operating point y = N(s) h, and N has the unstable zeros. The power series of its inverse is the
    bounded motion of h that gives a y which is slower than those zeros.
    """

    degrees: tuple[int, ...]
    rest: RowForm  # h at the equilibrium that has the outputs y
    series: np.ndarray  # (chains, entries of a reference)

    @classmethod
    @torch.no_grad()
    def of(cls, model: Linearization, chains: Chains) -> Self | None:
        if chains.outputs is None:
            return None
        x = equilibria(model)
        y, h = with_outputs(model, x)[:, chains.heads].cpu(), model.z(x)[:, chains.heads].cpu()
        m, y, h = len(chains.degrees), y.double(), h.double()
        if len(y) < 4 * (m + 1):
            raise KGFLError(
                "The model has too few equilibria to turn a set point into one for its substitute output. "
                "Record around the set points that you need, or fit with no outputs."
            )
        space = Space(
            Space.standard(m).names, tuple(y.mean(0).tolist()), tuple(y.std(0).tolist()), (0.0,) * m
        )
        bounds = tuple(zip(y.amin(0).tolist(), y.amax(0).tolist(), strict=True))
        features = Features(Sum([Hermite(ORDER, total_degree=True)]).bind(space), bounds)
        K = (torch.linalg.pinv(features(y), rtol=1e-9) @ h).T
        rest = RowForm(features, [1] * m, y.new_zeros(m)).having(K=K)
        return cls(chains.degrees, rest, inverse_series(chains.outputs, chains.degrees))

    def wanted(self, program: Program, reference: Sequence[Expr]) -> list[Expr]:
        lengths = [r + 1 for r in self.degrees]
        rate = program.along(
            reference, [program.dot(row, reference) for row in brunovsky(lengths)[0].tolist()]
        )
        at_rest = self.rest.symbolic([reference[chain.start] for chain in chain_slices(lengths)], program)[0]
        wanted = []
        for h, row, degree in zip(at_rest, self.series.tolist(), self.degrees, strict=True):
            wanted.append(program.dot([1, *row], [h, *reference]))
            for _ in range(degree):
                wanted.append(rate(wanted[-1]))
        return wanted


def equilibria(model: Linearization) -> Tensor:
    """States at rest from all over the data's box."""
    states = model.transform.K.new_tensor(states_in_data(model))
    x = states_at_rest(model, with_outputs(model, states)[:, heads_of(model)])
    low, high = x.new_tensor(data_box(model))
    return x[((low <= x) & (x <= high)).all(1)]


def inverse_series(C: np.ndarray, degrees: Sequence[int]) -> np.ndarray:
    """The coefficients of N(s)^-1 from s on, laid out as a reference is."""
    m, order = len(degrees), max(degrees)
    N = np.zeros((order + 1, m, m))
    for j, chain in enumerate(chain_slices(degrees)):
        N[: degrees[j], :, j] = C[:, chain].T
    terms = [np.linalg.inv(N[0])]
    for k in range(1, order + 1):
        terms.append(-terms[0] @ sum(N[i] @ terms[k - i] for i in range(1, k + 1)))
    return np.array([terms[k][:, j] * (k > 0) for j, r in enumerate(degrees) for k in range(r + 1)]).T
