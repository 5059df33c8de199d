"""The learned loop beside the true model's and a linear LQG, on ten kinds of plant."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from control_rigs import RIGS, Law, Rig, Run
from peer_control import Linear, true_model
from reporting import Report, timed

import kgfl_torch as kgfl
from kgfl_torch.experiments.tables import Row

SAMPLES = 6000
WANDER = "0.85*sin(0.43*t)**3 + 0.4*sin(0.93*t)**3"  # the pilot's path, which is not the one that is scored
CALM = 0.05  # of its range: the RMS change of an input from sample to sample, beyond which a setting is out
LINEAR_GRID = list(product((0.01, 1.0), (1e-5, 1e-3, 0.1, 10.0), (0.5, 2.0, 8.0), (0.03, 1.0)))
FACTORS, MOST_MOVES = (3.0, 1.7, 1.3, 1.15), 6  # of the pattern search
TRIAL = 100  # the seed of the noise and the gusts, which is that of no log


def record(name: str, seed: int) -> Run:
    rig = RIGS[name]
    sizes = rig.excitation * np.ptp(rig.bounds, axis=0) / 2
    steps = np.random.default_rng(seed + 1000).uniform(-sizes, sizes, (SAMPLES, len(sizes)))
    pilot = true_model(name, rig.path(SAMPLES + rig.delay, WANDER, flat=True), rig.bandwidth)

    def law(k: int, x: np.ndarray, d: float) -> np.ndarray:
        return (pilot(k, x, d) if rig.piloted else rig.rest[len(x) :]) + steps[k // rig.hold]

    return rig.simulate(law, SAMPLES, seed)


def logged(rig: Rig, run: Run) -> kgfl.Trajectories:
    """All that the learner gets."""
    return kgfl.Trajectories(
        x=run.seen if len(rig.sensors) == len(rig.rates) else None,
        y=run.seen[:, rig.places(rig.swings)],
        u=run.u,
        d=run.d if rig.gusts else None,
        dt=rig.dt,
    )


def learned(rig: Rig, model: kgfl.Linearization, path: np.ndarray, bandwidth: Any) -> Law:
    controller = model.controller(bandwidth=bandwidth, limits=rig.bounds)
    columns = np.hstack([path[:, i, : degree + 1] for i, degree in enumerate(model.relative_degree)])
    samples, places = np.arange(len(path)), rig.places(rig.sensors)
    ahead = np.transpose([np.interp(samples + controller.lead / rig.dt, samples, each) for each in columns.T])
    return lambda k, x, d: controller(x[places], ahead[k], d=d if rig.gusts else None)


def trial(rig: Rig, path: np.ndarray, design: Callable[[], Law]) -> tuple[bool, float]:
    """Whether an input is restless, and the worst output's RMS error in the second lap, in %."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            run = rig.simulate(design(), 2 * rig.lap, TRIAL)
    except (ArithmeticError, ValueError):  # no such design exists, or the plant has left its domain
        return True, np.inf
    wanted, y = path[rig.lap : 2 * rig.lap, :, 0], run.x[rig.lap :, rig.places(rig.swings)]
    error = 100 * np.max(np.mean((y - wanted) ** 2, axis=0) ** 0.5 / wanted.std(0))
    changes = np.diff(run.u[rig.lap :], axis=0).std(0) / np.ptp(rig.bounds, axis=0)
    return (bool(changes.max() > CALM), float(f"{error:.3g}")) if error < 100 else (True, np.inf)


def tuned(rig: Rig, path: np.ndarray, design: Callable[..., Law], grid: list[tuple], quick: bool) -> Row:
    """The calm setting with the least error, by a pattern search from the grid's best."""
    outcome = cache(lambda setting: trial(rig, path, partial(design, *setting)))
    best = min(grid[:: 7 if quick else 1], key=outcome)
    for factor in () if quick else FACTORS:
        moves = factor ** np.r_[np.eye(len(best)), -np.eye(len(best))]
        for _ in range(MOST_MOVES):
            nearby = [tuple(float(f"{value:.3g}") for value in row) for row in best * moves]
            before, best = best, min(best, *nearby, key=outcome)
            if best == before:
                break
    return {"error": outcome(best)[1], "setting": best}


def learner(name: str, seed: int, quick: bool) -> list[Row]:
    rig, row = RIGS[name], {"rig": name, "seed": seed}
    path, data = rig.path(3 * rig.lap), logged(rig, record(name, seed))
    try:
        model, seconds = timed(lambda: kgfl.fit(data))
    except kgfl.KGFLError as error:
        return [row | {"method": key, "error": np.inf, "refused": str(error)} for key in ("auto", "tuned")]
    design = partial(learned, rig, model, path)
    row |= {"seconds": seconds, "degrees": model.relative_degree, "warnings": model.diagnosis.warnings}
    return [
        row | {"method": "auto", "error": trial(rig, path, partial(design, "auto"))[1]},
        row | {"method": "tuned"} | tuned(rig, path, design, [(rig.bandwidth,)], quick),
    ]


def peers(name: str, quick: bool) -> list[Row]:
    rig, log = RIGS[name], record(name, 0)
    path, flat = rig.path(3 * rig.lap), rig.path(3 * rig.lap, flat=True)
    plane = cache(partial(Linear, rig, log))

    def linear(reach: float, *weights: float) -> Law:
        return plane(reach).controller(path[: rig.lap, :, 0], *weights)

    designs = {"true": (partial(true_model, name, flat), [(rig.bandwidth,)]), "linear": (linear, LINEAR_GRID)}
    return [{"rig": name, "method": key} | tuned(rig, path, *each, quick) for key, each in designs.items()]


def main() -> None:
    report = Report("control", __doc__)
    names, seeds = (["Equal-percentage valve"], range(1)) if report.quick else (list(RIGS), range(3))
    rows = report.gather("learned", [partial(learner, *case, report.quick) for case in product(names, seeds)])
    rows += report.gather("peers", [partial(peers, name, report.quick) for name in names])

    def errors(name: str, method: str) -> str:
        found = [row["error"] for row in rows if (row["rig"], row["method"]) == (name, method)]
        return f"{np.median(found):.2g}" + f" ({max(found):.2g})" * (len(found) > 1)

    columns = {'Learned, "auto"': "auto", "Learned, tuned": "tuned", "True model": "true", "Linear": "linear"}
    report.table(
        f"Tracking error (% of the path's spread): the median of {len(seeds)} logs, and the worst",
        [
            {"Kind": RIGS[name].kind, "Plant": name}
            | {head: errors(name, key) for head, key in columns.items()}
            for name in names
        ],
    )


if __name__ == "__main__":
    main()
