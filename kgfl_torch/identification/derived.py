"""The terms that appear when a learned law is differentiated along the plant, as z and zeta require."""

import numpy as np
import sympy

from kgfl_torch.dictionaries.formula import MAX_LENGTH
from kgfl_torch.model.program import Inline
from kgfl_torch.model.transform import Fields

MOST_TERMS = 40


def derived_terms(fields: Fields) -> list[str]:
    """Formulas for the derivatives of the roots, waves and such in the rates that no input acts on.

    If h2' has sqrt(h1), then h2'' has 1/sqrt(h1) times each term of h1', which no library would guess.
    """
    lows = [low for low, _ in fields.features.bounds] or [0.0] * len(fields.K)
    x = [sympy.Symbol(f"_{i + 1}", real=True, positive=low > 0 or None) for i, low in enumerate(lows)]
    terms = Inline().terms(fields.features, x)
    used = np.concatenate([fields.G.numpy()[:, None], fields.J.numpy()], axis=1) != 0
    undriven = used[~used[:, 1:].any(axis=(1, 2)), 0].any(0)
    laws = [term for term, wanted in zip(terms, undriven, strict=True) if wanted and not term.is_polynomial()]
    found: dict[sympy.Expr, None] = {}
    for law in laws:
        for state, row in zip(x, used.any(1), strict=True):
            slope = law.diff(state).replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)
            for term in (sympy.S.One, *(terms[k] for k in np.flatnonzero(row))):
                parts = sympy.Add.make_args(sympy.expand_mul(slope * term))
                found |= dict.fromkeys(part.as_independent(*x, as_Add=False)[1] for part in parts)
    texts = [str(term).replace("_", "$").replace("Abs", "abs") for term in found if not term.is_polynomial()]
    return [text for text in texts if len(text) <= MAX_LENGTH][:MOST_TERMS]
