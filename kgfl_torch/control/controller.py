"""The feedback law."""

from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor, nn

from kgfl_torch.control.design import chain_poles
from kgfl_torch.model.arrays import in_kind
from kgfl_torch.model.brunovsky import chain_slices
from kgfl_torch.model.linearization import Linearization


class Controller(nn.Module):
    """u = eta^-1 (v - zeta) with v = -gain (z - target): (..., n) -> (..., m)."""

    gain: Tensor
    target: Tensor

    def __init__(self, model: Linearization, poles: Any) -> None:
        super().__init__()
        self.model, like = model, model.transform.K
        rows = [np.poly(chain).real[:0:-1] for chain in chain_poles(poles, model.relative_degree)]
        z, target = model.z(model.operating_point), np.zeros(sum(model.relative_degree))
        for chain in chain_slices(model.relative_degree):
            target[chain.start] = z[chain.start]
        self.register_buffer("gain", like.new_tensor(block_diag(*rows)))
        self.register_buffer("target", like.new_tensor(target))

    def forward(self, x: Any) -> Any:
        return in_kind(self._law, x, self.model.state_names, self.gain)

    def _law(self, x: Tensor) -> Tensor:
        z, zeta, eta = self.model.transform(x)
        return torch.linalg.solve_ex(eta, ((self.target - z) @ self.gain.T - zeta)[..., None])[0][..., 0]
