"""The linear system and the controller as python-control systems."""

from typing import Any

import numpy as np

from kgfl_torch.control.design import Chains
from kgfl_torch.control.runner import Runner
from kgfl_torch.errors import require


def state_space(chains: Chains) -> Any:
    control, (A, B) = require("control", extra="control"), chains.system()
    inputs = [f"v{i + 1}" for i in range(len(chains.degrees))]
    states = [f"z{k + 1}" for k in range(sum(chains.degrees))]
    states += [f"integral{i + 1}" for i in range(len(A) - len(states))]
    return control.ss(A, B, np.eye(len(A)), 0, chains.dt or 0, inputs=inputs, states=states, outputs=states)


def block(run: Runner, tracking: bool) -> Any:
    """The block's state is the law's memory, so a simulation leaves the controller itself untouched."""
    control, law = require("control", extra="control"), run.law
    names = law.estimator.names + law.disturbance_names

    def step(memory: np.ndarray, signals: np.ndarray) -> tuple[Any, Any, Any]:
        measured, d, reference = np.split(signals, [len(law.estimator.names), len(names)])
        return run(measured, reference if tracking else None, memory, d if len(d) else None)

    references = [f"reference[{k}]" for k in range(len(law.outer_loop.setpoint))] if tracking else []
    return control.nlsys(
        (lambda t, memory, signals, params: step(memory, signals)[2]) if law.memory_size else None,
        lambda t, memory, signals, params: step(memory, signals)[0],
        # python-control reads a dot as the border between a system's name and a signal's.
        inputs=[name.replace(".", "_") for name in names] + references,
        outputs=[name.replace(".", "_") for name in law.model.input_names],
        states=law.memory_size or None,
        dt=law.dt,
    )
