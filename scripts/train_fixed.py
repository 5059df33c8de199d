"""Van der Pol with a fixed dictionary: fit in one step, read the equations, and close the loop."""

import kgfl_torch as kgfl
from kgfl_torch.plants import VanDerPol, score


def main() -> dict[str, float]:
    plant = VanDerPol()
    fitted, held_out = plant.collect().split()
    model = kgfl.fit(fitted, dictionary=kgfl.Hermite(order=2))
    scores = score(plant, model)
    print(kgfl.equations(model), kgfl.validate(model, held_out), scores, sep="\n")
    return scores


if __name__ == "__main__":
    main()
