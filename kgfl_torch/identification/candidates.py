"""Which terms phi, theta and gamma may each use, and how terms pass from one set of features to another."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kgfl_torch.dictionaries.base import Dictionary, Space
from kgfl_torch.dictionaries.custom import as_dictionary
from kgfl_torch.dictionaries.hermite import Hermite
from kgfl_torch.dictionaries.sum import Sum, names_of
from kgfl_torch.identification.library import Library
from kgfl_torch.model.features import Bounds, Features
from kgfl_torch.options import Options


class Terms(NamedTuple):
    """What one of phi, theta and gamma may use. The default library stands in for a learnable dictionary."""

    fixed: np.ndarray  # a mask on the library's features
    learnable: Dictionary | None
    keeps_fixed: bool  # whether the chosen ones of `fixed` go into the model


class Candidates(NamedTuple):
    phi: Terms
    theta: Terms
    gamma: Terms


class UserDictionaries:
    """Bound copies of the user's dictionaries, for phi, theta and gamma in turn."""

    def __init__(self, options: Options, space: Space) -> None:
        modules = copy.deepcopy([options.dictionary, options.phi, options.theta, options.gamma])
        wrapped = {id(module): as_dictionary(module) for module in modules if module is not None}
        shared, *specific = (wrapped.get(id(module)) for module in modules)
        chosen = [shared if own is None else own for own in specific]
        with torch.random.fork_rng([]):
            torch.manual_seed(options.seed)
            for part in Sum(d for d in chosen if d is not None).parts:
                part.bind(space)
        learns = [d is not None and any(p.requires_grad for p in d.parameters()) for d in chosen]
        self.space, self.specific = space, [own is not None for own in specific]
        self.with_default = options.with_default
        self.learnable = [d if learned else None for d, learned in zip(chosen, learns, strict=True)]
        self.fixed = [None if learned else d for d, learned in zip(chosen, learns, strict=True)]

    @property
    def complete(self) -> bool:
        return None not in self.fixed

    def candidates(self, library: Library | None) -> tuple[Features, Candidates]:
        """All the fixed terms that may be chosen, with `library` filling what the user left open."""
        defaults = library.dictionaries() if library else self.fixed
        fixed = [default if d is None else d for d, default in zip(self.fixed, defaults, strict=True)]
        affine = Hermite(1, total_degree=True)
        terms = Sum([affine, *filter(None, fixed)]).bind(self.space)
        uses = []
        for index, dictionary in enumerate(filter(None, fixed)):
            # z needs the states to be invertible. A theta or gamma given by name is taken at its word.
            extra = ("1",) if index > 0 and self.specific[index] else affine.names
            mask, learnable = np.isin(terms.names, [*names_of(dictionary), *extra]), self.learnable[index]
            uses.append(Terms(mask, learnable, learnable is None or self.with_default))
        return Features(terms, library.bounds if library else ()), Candidates(*uses)


def kept(features: Features, mask: np.ndarray, bounds: Bounds, extra: Iterable[Dictionary] = ()) -> Features:
    """1, the states and the masked terms, followed by any extra dictionaries."""
    names = np.array(features.names)[mask | (np.arange(len(mask)) <= len(features.space.names))]
    return Features(Sum([features.dictionary.keeping(set(names)), *extra]).bind(features.space), bounds)


def carried(values: np.ndarray, old: Features, new: Features) -> Tensor:
    """Coefficients or masks (..., old terms), laid out for the new terms."""
    position = {name: k for k, name in enumerate(old.names)}
    padded = np.concatenate([values, np.zeros_like(values[..., :1])], axis=-1)
    return torch.from_numpy(padded[..., [position.get(name, -1) for name in new.names]].copy())
