"""The poles that a user asks of each chain of integrators."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kgfl_torch.errors import KGFLError


def chain_poles(poles: Any, orders: Sequence[int], integral: bool = False) -> list[np.ndarray]:
    """One checked array of poles for each chain."""
    try:
        flat = len(orders) == 1 and np.ndim(poles) <= 1
        chains = [np.array(chain, dtype=complex, ndmin=1) for chain in ([poles] if flat else poles)]
    except (TypeError, ValueError):
        chains = []
    if [chain.shape for chain in chains] != [(order,) for order in orders]:
        counts = ", ".join(map(str, orders))
        wanted = (
            f"{counts} poles" if len(orders) == 1 else f"one list of poles per chain, of lengths {counts}"
        )
        raise KGFLError(
            f"Expected {wanted}, but got {poles!r}. Give each chain as many numbers as its relative degree"
            f"{', and one more for its integral' if integral else ''}."
        )
    for chain in chains:
        if not np.isfinite(chain).all():
            raise KGFLError(f"Poles must be finite numbers, but got {poles!r}.")
        if (chain.real >= 0).any():
            raise KGFLError(
                f"The pole {chain[chain.real >= 0][0]:g} is unstable. "
                "Give continuous-time poles, each with a negative real part."
            )
        for pole in chain:
            copies, mirrors = (np.isclose(chain, p, rtol=1e-9, atol=0).sum() for p in (pole, pole.conj()))
            if copies != mirrors:
                raise KGFLError(
                    f"The pole {pole:g} is unpaired. Give its conjugate {pole.conj():g} in the same chain."
                )
    return chains
