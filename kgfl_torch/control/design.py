"""Gains for chains of integrators."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kgfl_torch.errors import KGFLError


def chain_poles(poles: Any, orders: Sequence[int]) -> list[np.ndarray]:
    """One checked array of poles for each chain."""
    wanted = f"{orders[0]} poles" if len(orders) == 1 else f"one list for each chain, of {list(orders)} poles"
    try:
        flat = len(orders) == 1 and np.ndim(poles) <= 1
        chains = [np.array(chain, dtype=complex, ndmin=1) for chain in ([poles] if flat else poles)]
    except (TypeError, ValueError):
        chains = []
    if [chain.shape for chain in chains] != [(order,) for order in orders]:
        raise KGFLError(f"Expected {wanted}, but got {poles!r}. A chain has one pole for each integrator.")
    for chain in chains:
        if not np.isfinite(chain).all():
            raise KGFLError(f"Poles must be finite numbers, but got {poles!r}.")
        if (chain.real >= 0).any():
            raise KGFLError(
                f"The pole {chain[chain.real >= 0][0]:g} is unstable. "
                "Give continuous-time poles, each with a negative real part."
            )
        unit = chain / abs(chain)
        if abs(np.poly(unit).imag).max() > 1e-9 or abs(np.poly(chain / abs(chain).max()).imag).max() > 1e-9:
            raise KGFLError(
                f"The poles {chain.tolist()} are unpaired. Give each complex pole with its conjugate."
            )
    return chains
