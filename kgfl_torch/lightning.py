"""`fit` under a Trainer of your own: a data module for its first stages, and a module for the rest."""

from collections.abc import Sequence
from typing import Any

from kgfl_torch.data.trajectories import Trajectories
from kgfl_torch.fit import conclude, formulate
from kgfl_torch.identification.scan import Scan
from kgfl_torch.model.linearization import Linearization
from kgfl_torch.options import Options
from kgfl_torch.solvers.batches import BATCH_SIZE, WindowData, check_batch_size
from kgfl_torch.solvers.projection import VariableProjection
from kgfl_torch.solvers.training import Training


class KGFLDataModule(WindowData):
    """Makes the choices that `fit` makes, from the same options, and serves windows of the data.

    Validation is on whole runs or blocks. `batch_size` counts windows, over all ranks together.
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
    """Minimises the Brunovsky-form residual. `to_model` gives the model that has validated best so far."""

    def __init__(self, data: KGFLDataModule, iterations: int = 20) -> None:
        self.formulation, self.extent = data.formulation, data.extent
        problem = Training().with_drift(self.formulation.problem, self.formulation.sample.windows, data)
        super().__init__(problem, self.formulation.sample.windows, iterations)

    def to_model(self) -> Linearization:
        return conclude(self.formulation, self.solution(), self.extent)
