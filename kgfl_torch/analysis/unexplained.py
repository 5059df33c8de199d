"""Names the cause of whatever a model leaves unexplained, from what its innovations depend on."""

from collections.abc import Iterator

import numpy as np

from kgfl_torch.identification.plant import Identification
from kgfl_torch.model.diagnosis import Finding
from kgfl_torch.refinement.leftovers import LEAST_GAIN, RECURRING
from kgfl_torch.refinement.result import Refinement

MATTERS = 0.2  # of the inputs' effect on the rates. Feedback with integral action absorbs less.
LAG_MATTERS = 0.05  # of the same. A missing state also costs phase, which no integrator gives back.
NEGLIGIBLE = 0.002  # of the same
LINEARIZATIONS = 8  # over the log
HUM = 5.0  # times the plant's speed
MOSTLY = 0.5  # share of the errors' variance
UNFORESEEN = 0.2  # in the loss: a tenth of the RMS error
CAUSES = {
    "poor_dictionary": (
        "The dictionary is too poor: what is left is a function of the state",
        "Add Functions([...]) for the law that you suspect, or try an MLP",
    ),
    "nonlinear_input": (
        "An input does not enter linearly",
        "Log the force that it makes. A curve is learned only if gamma and dictionary are left out",
    ),
    "hidden_state": (
        "The plant has a state that the model lacks: what is left follows the signals' past",
        "Log that state too, or keep the bandwidth low",
    ),
    "disturbance": (
        "A disturbance acts on the plant: what is left follows neither the state nor the inputs",
        "Log its source if you can, and use integral action",
    ),
}


def cause_of_error(refined: Refinement, plant: Identification) -> Finding:
    share = error_share(refined, plant)
    if (code := likeliest_cause(refined, share)) == "sensor_noise":
        sizes = ", ".join(f"{size:.2g}" for size in refined.sensor_noise)
        text = f"Only sensor noise is left, of standard deviation {sizes}. A longer log averages it out."
        return Finding(code, text, warning=False)
    if code == "disturbance" and is_the_sensors(refined, plant):
        text = (
            "The noise that is left is not white, but too fast to be the plant's. Look for hum or a filter."
        )
        return Finding("sensor_noise", text, warning=False)
    cause, remedy = CAUSES[code]
    text = f"{cause}. It is {100 * float(f'{share:.2g}'):g} % of the inputs' effect. {remedy}."
    return Finding(code, text, warning=share > (LAG_MATTERS if code == "hidden_state" else MATTERS))


def is_the_sensors(refined: Refinement, plant: Identification) -> bool:
    """Whether the plant would filter out every load, or else the errors die out within a few samples."""
    if loads := refined.predictor.loads:
        return min(load.frequency for load in loads) > HUM * plant.speed
    return refined.predictor.stride > 1 and refined.leftovers.prediction.misfit < MOSTLY


def likeliest_cause(refined: Refinement, share: float) -> str:
    left = refined.leftovers
    if refined.exact or share < NEGLIGIBLE:
        return "sensor_noise"
    lacking = left.dynamics - left.colour
    if left.input_curves > max(LEAST_GAIN, lacking):
        return "nonlinear_input"
    if left.recurrence > RECURRING and not refined.predictor.loads:  # with loads, that has been ruled out
        return "poor_dictionary"
    # Granger's test: a disturbance follows its own past, and the other signals' past then adds nothing.
    if lacking < LEAST_GAIN:
        return "disturbance"
    # That past also says something of the state, so it has to explain more of the error than the state does.
    return "hidden_state" if lacking > left.recurrence * left.error else "poor_dictionary"


def error_share(refined: Refinement, plant: Identification) -> float:
    """The input that would move the worst sensor as the model's error does, over the inputs' spread.

    It is taken up to the plant's own speed, which is where a controller works. A faster load counts by what
    the plant lets through of it.
    """
    prediction, speed, n = refined.leftovers.prediction, plant.speed, len(plant.local.A)
    predictor = prediction.with_loads_as_seen
    # At rest alone, an input may not reach every sensor: a parked car cannot be steered.
    models = [plant.linearizer.at(x) for x in refined.states[:: 1 + len(refined.states) // LINEARIZATIONS]]

    def responses(frequency: float) -> np.ndarray:
        """Of each sensor's power, to each rate's noise and then to each input."""
        gains = [np.linalg.solve(1j * frequency * np.eye(n) - m.A, np.c_[np.eye(n), m.B]) for m in models]
        return np.square(np.abs(gains)).mean(0)[predictor.model_set.measured]

    lasting = len(prediction.innovations) / prediction.effective_size  # white noise understates a slow error
    power = responses(speed)[:, :n] @ predictor.rate_noise(speed) * lasting * speed / np.pi
    for load, intensity in zip(predictor.loads, predictor.process[n:], strict=True):
        if load.frequency > speed:
            band = 2 * load.frequency
            power += responses(load.frequency)[:, load.rate] * intensity * load.passed(band) * band / np.pi
    return float(np.sqrt(power / responses(speed)[:, n:].sum(1).clip(1e-300)).max())


def unforeseen(refined: Refinement) -> Iterator[Finding]:
    """Terms are chosen on a sample of a large log, which may miss what a small part of it shows."""
    if refined.excess > UNFORESEEN:
        yield Finding(
            "unrepresented",
            "The model predicts the whole log worse than the sample that it was chosen on, so some of the "
            "data shows behaviour that the rest does not. Fit the parts alone, or look for a faulty run.",
        )


def modelled_causes(refined: Refinement, inputs: tuple[str, ...]) -> Iterator[Finding]:
    """Those that the model has taken in, and that a user should know of."""
    model_set = refined.predictor.model_set
    if hidden := model_set.layout.hidden:
        yield Finding(
            "hidden_state",
            "The plant has states that no derivative of an output shows: "
            f"{', '.join(model_set.space.names[-hidden:])}. The controller's observer estimates them.",
            warning=False,
        )
    for j in np.flatnonzero(refined.predictor.parts.curves.any(1) & refined.sound):
        yield Finding(
            "nonlinear_input",
            f"The input {inputs[j]} does not enter linearly, so eta multiplies model.input_curve(u). "
            "The controller inverts that curve.",
            warning=False,
        )
