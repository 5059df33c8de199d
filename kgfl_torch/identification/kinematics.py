"""Searches for a mechanism's kinematics: which joint carries which, and where their axes lie.

With the joints in the right places, most random axes descend to the right ones. So joints are added one at a
time, each in its best place, and those that fit poorly are taken out and added again.
"""

from collections.abc import Iterable
from heapq import nsmallest
from operator import attrgetter

import numpy as np

from kgfl_torch.dictionaries.rigid_bodies import BASE, ancestors
from kgfl_torch.identification.inverse_dynamics import Equations, InverseDynamics
from kgfl_torch.identification.linkage import Linkage

REBUILDS = 6
SHUFFLE = 0.5  # by which a logarithm that orders the joints is blurred
FOUND = 0.15  # of a joint's force. One in the wrong place leaves several times as much.
ALIKE = 0.05  # in the cost: two minima this close are the same one
FIRST_STEPS, FINALISTS = 2, 2  # every start takes a few steps, and only the leaders go on
REARRANGEMENTS = 4  # of the most promising, that are started from
GRAVITY = 5.0  # at the start, in the joints' units
OFF_CENTRE = 0.5  # the spread of a random axis's distance from the origin
COST = attrgetter("cost")


def best_linkage(equations: Equations, turns: np.ndarray, seed: int) -> InverseDynamics:
    """`turns` are guesses at the radians in a unit of each joint."""
    rng, m = np.random.default_rng(seed), len(turns)

    def anew(order: list[int], turns: np.ndarray) -> InverseDynamics:
        twists = np.array([turn * hinge(rng.normal(size=3), rng) for turn in turns])
        start = Linkage((BASE,) * m, twists, np.r_[np.zeros(5), GRAVITY], np.zeros(m))
        return assembled(equations, start, order, 1, turns, rng)

    def roughly_by(logarithms: np.ndarray) -> list[int]:
        return np.argsort(logarithms + rng.normal(0, SHUFFLE, m)).tolist()

    best = rearranged(anew(heaviest_first(equations), turns))
    for attempt in range(REBUILDS):
        if best.unexplained.max() < FOUND:
            break
        guesses = np.where(rng.random(m) < 0.5, turns, 1.0)  # they may be what is wrong
        if attempt % 2:
            order, kept = roughly_by(np.log(best.unexplained)), int(rng.integers(m // 2, m))
            other = assembled(equations, best.linkage, order, kept, guesses, rng)
        else:  # even a poor fit tells which joints are heavy: their drives have the least gains
            other = anew(roughly_by(best.linkage.log_gains), guesses)
        best = min(best, rearranged(other), key=COST)
    return best


def heaviest_first(equations: Equations) -> list[int]:
    """By how much more of the others' forces a joint's motion explains than theirs do of its own."""
    motion, targets = equations.motion, equations.targets
    weights = np.linalg.lstsq(np.vstack([*motion, np.ones(targets.shape[1])]).T, targets.T)[0][:-1]
    effects = np.einsum("dkw,dki->kiw", motion, weights.reshape(3, -1, len(targets))).std(2) / targets.std(1)
    return np.argsort(effects.sum(0) - effects.sum(1)).tolist()


def assembled(
    equations: Equations,
    start: Linkage,
    order: list[int],
    kept: int,
    turns: np.ndarray,
    rng: np.random.Generator,
) -> InverseDynamics:
    """The first `kept` joints of this order stay as in the start, and the others join them in turn."""
    linkage = start.of_joints(order[:kept])
    for k in range(kept, len(order)):
        part, starts = equations.of_joints(order[: k + 1]), []
        for parents in sorted(placements((*linkage.parents, BASE), k)):
            # A joint moves about as much mass as its neighbour. Its gain in a wrong place says nothing.
            neighbour = parents.index(k) if k in parents else parents[k]  # or the last, for BASE
            log_gains = np.append(linkage.log_gains, linkage.log_gains[neighbour])
            # A turntable feels no gravity, which is what leads the other axes into place.
            upright = [linkage.gravity[3:], -linkage.gravity[3:]] * (parents[k] == BASE and k in parents)
            for axis in [rng.normal(size=3), *upright]:
                twists = np.vstack([linkage.twists, turns[order[k]] * hinge(axis, rng)])
                starts.append(InverseDynamics.of(part, Linkage(parents, twists, linkage.gravity, log_gains)))
        linkage = best_of(starts).linkage
    return InverseDynamics.of(equations, linkage.of_joints(np.argsort(order).tolist())).descended(1)


def rearranged(fit: InverseDynamics) -> InverseDynamics:
    """A twist is an axis in the base's frame, so it stays about right when its joint is put elsewhere."""
    while True:
        trees = (fit.linkage._replace(parents=tree) for tree in sorted(rearrangements(fit.linkage.parents)))
        other = best_of(nsmallest(REARRANGEMENTS, map(fit.at, trees), key=COST))
        if not other.cost < fit.cost - ALIKE:
            return fit
        fit = other


def best_of(starts: Iterable[InverseDynamics]) -> InverseDynamics:
    leaders = nsmallest(FINALISTS, (fit.descended(FIRST_STEPS) for fit in starts), key=COST)
    return min((fit.descended() for fit in leaders), key=COST)


def hinge(axis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The unit twist about an axis that has this direction, and lies anywhere near the origin."""
    return np.r_[axis, np.cross(axis, rng.normal(0, OFF_CENTRE, 3))] / np.linalg.norm(axis)


def rearrangements(parents: tuple[int, ...]) -> set[tuple[int, ...]]:
    """The trees in which two joints have changed places, or one has moved, alone or with what it carries."""
    joints, found = range(len(parents)), set()
    for k in joints:
        carriers = [j for j in (BASE, *joints) if k not in ancestors(parents, j)]
        found |= placements(parents, k) | {(*parents[:k], j, *parents[k + 1 :]) for j in carriers}
        for swap in ({j: k, k: j} for j in range(k)):
            found.add(tuple(swap.get(parent, parent) for parent in (parents[swap.get(i, i)] for i in joints)))
    return found - {parents}


def placements(parents: tuple[int, ...], k: int) -> set[tuple[int, ...]]:
    """The trees with joint k taken out, and put back as a tip or just before another joint."""
    joints, without = range(len(parents)), [parents[k] if parent == k else parent for parent in parents]
    return {
        tuple(carrier if j == k else k if j == child else without[j] for j in joints)
        for carrier in {BASE, *joints} - {k}
        for child in [k, *(j for j in joints if without[j] == carrier)]
    }
