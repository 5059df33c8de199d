"""The windows of all the data, as batches for Lightning."""

from collections.abc import Iterable, Iterator

import lightning
import torch

from kgfl_torch.data.windows import Windows, concatenated
from kgfl_torch.errors import KGFLError

BATCH_SIZE = 8192
SMALLEST_BATCH = 256
NEIGHBOURS = 16  # windows that stay together in a batch, since they share their states


class Batch:
    """Windows in a wrapping. Lightning would rebuild a dataclass field by field, to cast its tensors."""

    def __init__(self, windows: Windows) -> None:
        self.windows = windows

    def to(self, device: torch.device, **_: object) -> "Batch":
        return Batch(self.windows.to(device))


class Batches:
    """Fixed batches, each spread over all the data. Every rank gets them whole, and takes its own share."""

    def __init__(self, windows: Windows, size: int) -> None:
        turn = torch.arange(len(windows)) // NEIGHBOURS % -(-len(windows) // size)
        self.windows, self.indices = windows, turn.argsort(stable=True).split(turn.bincount().tolist())

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[Batch]:
        return (Batch(self.windows.take(indices)) for indices in self.indices)


class WindowData(lightning.LightningDataModule):
    """Trains on the training folds, and validates on the held-out one."""

    def __init__(self, data: Iterable[Windows], batch_size: int = BATCH_SIZE) -> None:
        super().__init__()
        check_batch_size(batch_size)
        windows = concatenated(list(data))
        self.training = Batches(windows.training, batch_size)
        self.validation = Batches(windows.held_out, batch_size)

    def train_dataloader(self) -> Batches:
        return self.training

    def val_dataloader(self) -> Batches:
        return self.validation

    test_dataloader = val_dataloader


def check_batch_size(batch_size: int) -> None:
    if not isinstance(batch_size, int) or batch_size < SMALLEST_BATCH:
        raise KGFLError(
            f"batch_size must be a whole number of at least {SMALLEST_BATCH} windows, not {batch_size!r}: "
            "each batch has to determine K, G and J by itself."
        )
