"""The closed loop z' = (A - BF) z that a plant's exact law, and any model under test, should give."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.errors import KGFLError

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
    flat = all(np.ndim(pole) == 0 for pole in poles)
    chains = [np.atleast_1d(chain) for chain in ([poles] if flat else poles)]
    counts = tuple(len(chain) for chain in chains)
    if counts != tuple(relative_degree):
        raise KGFLError(f"Expected {tuple(relative_degree)} poles, one list per chain, but got {counts}.")
    blocks = []
    for chain in chains:
        polynomial = np.poly(chain)
        if np.iscomplexobj(polynomial):
            raise KGFLError(f"The poles {chain.tolist()} are unpaired. Give each complex pole its conjugate.")
        block = np.eye(len(chain), k=1)
        block[-1] = -polynomial[:0:-1]
        blocks.append(torch.from_numpy(block))
    return blocks
