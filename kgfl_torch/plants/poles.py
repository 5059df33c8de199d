"""The closed loop z' = (A - BF) z that a plant's exact law, and any model under test, should give."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.model.poles import chain_poles

Poles = Sequence[complex] | Sequence[Sequence[complex]]


def default_poles(relative_degree: Sequence[int]) -> Poles:
    """Pairs -1 ± i, -1.5 ± i, ... for each chain, and -2 to fill an odd one. One chain gives a flat list."""
    chains = [
        [complex(-1 - pair / 2, sign) for pair in range(r // 2) for sign in (1, -1)] + [-2 + 0j] * (r % 2)
        for r in relative_degree
    ]
    return chains[0] if len(chains) == 1 else chains


def companion_blocks(relative_degree: Sequence[int], poles: Poles | None) -> list[Tensor]:
    """The (r, r) block of A - BF for each chain. Its last row is that chain's -F."""
    poles = default_poles(relative_degree) if poles is None else poles
    rows = [-np.poly(chain).real[:0:-1] for chain in chain_poles(poles, relative_degree)]
    return [torch.from_numpy(np.vstack([np.eye(len(row))[1:], row])) for row in rows]
