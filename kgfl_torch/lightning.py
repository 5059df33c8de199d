"""`fit` under a Trainer of your own: a data module for its first stages, and a module for the rest."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.dictionaries.sum import leaves
from kgfl_torch.errors import KGFLError
from kgfl_torch.fit import conclude, formulate
from kgfl_torch.identification.scan import Scan
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.options import Options
from kgfl_torch.solvers.batches import BATCH_SIZE, WindowData, check_batch_size
from kgfl_torch.solvers.module import VariableProjection


def label(module: nn.Module) -> str:
    return " + ".join(part.label for part in leaves(module))


class KGFLDataModule(WindowData):
    """Makes the choices that `fit` makes, from the same options, and serves windows of the data.

    Validation is on whole runs or blocks. `batch_size` counts windows, over all ranks together. As with
    `solver="lightning"`, the dictionary is trained even where rigid bodies would fit.
    """

    def __init__(
        self, data: Trajectories | Sequence[Trajectories], batch_size: int = BATCH_SIZE, **options: Any
    ) -> None:
        check_batch_size(batch_size)
        self.formulation = formulate(data, Options.checked(options))
        scan = Scan(self.formulation.dataset, self.formulation.logged)
        super().__init__(self.formulation.windows(scan), batch_size)
        self.extent = scan.extent()


class KGFLModule(VariableProjection):
    """Minimises the Brunovsky-form residual. `to_model` gives the model that has validated best so far.

    Calling it gives z(x). To restore one, give `load_from_checkpoint` the same `data` again.
    """

    def __init__(self, data: KGFLDataModule, iterations: int = 20) -> None:
        if not isinstance(data, KGFLDataModule):
            raise KGFLError(f"KGFLModule takes a KGFLDataModule(data, ...), not a {type(data).__name__}.")
        self.formulation, self.extent = data.formulation, data.extent
        super().__init__(self.formulation.problem, self.formulation.sample.windows, iterations)
        # Plain values only, so that a checkpoint loads with weights_only=True.
        options, transform = self.formulation.options, self.main.transform
        given = {role: getattr(options, role) for role in ("dictionary", "phi", "theta", "gamma")}
        named = {role: label(module) for role, module in given.items() if module is not None}
        sizes = {"iterations": iterations, "terms": len(transform.features.names)}
        self.save_hyperparameters(sizes | named | {"form": transform.form, "seed": int(options.seed)})

    def to_model(self) -> Linearization:
        return conclude(self.formulation, self.solution(), self.extent)
