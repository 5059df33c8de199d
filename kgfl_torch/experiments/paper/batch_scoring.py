"""Q_T of many polynomial laws for Van der Pol, in one simulation."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebpts1
from torch import Tensor

from kgfl_torch.model.linearization import Linearization
from kgfl_torch.plants import VanDerPol, simulate, trajectory_loss


def polynomial_law(model: Linearization, order: int) -> Tensor:
    """The coefficients of x1^i x2^j in zeta and eta, (2, order + 1, order + 1), by exact interpolation."""
    nodes = chebpts1(order + 1)
    grid = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), -1)
    values = np.stack([model.zeta(grid)[..., 0], model.eta(grid)[..., 0, 0]])
    inverse = np.linalg.inv(np.vander(nodes, increasing=True))
    return torch.from_numpy(inverse @ values @ inverse.T)


def q_t(laws: Sequence[Tensor]) -> np.ndarray:
    """Q_T of each law u = (v - zeta) / eta with z = x and poles -1 ± i, averaged over the three starts."""
    plant, size = VanDerPol(), max(law.shape[-1] for law in laws)
    starts = plant.starts()
    padded = torch.stack([torch.nn.functional.pad(law, [0, size - law.shape[-1]] * 2) for law in laws])

    def controller(x: Tensor) -> Tensor:
        first, second = torch.linalg.vander(x.reshape(len(laws), -1, 2), N=size).unbind(-2)
        zeta, eta = torch.einsum("lsi,lkij,lsj->kls", first, padded, second).flatten(1)
        return ((-2 * x.sum(-1) - zeta) / eta)[:, None]

    tiled = starts.repeat(len(laws), 1)
    loss = trajectory_loss(simulate(plant, controller, tiled), simulate(plant, plant.controller(), tiled))
    return loss.reshape(len(laws), -1).mean(1).numpy()
