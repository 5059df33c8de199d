"""The warped pendulum with an MLP, under a Lightning Trainer of your own."""

import argparse

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

import kgfl_torch as kgfl
from kgfl_torch.plants import WarpedPendulum


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--devices", type=int, default=1, help="more than one trains with DDP")
    parser.add_argument("--logs", default="runs", help="each run gets a new version folder in here")
    options = parser.parse_args(arguments)

    data = kgfl.KGFLDataModule(WarpedPendulum().collect(), dictionary=kgfl.MLP(), seed=0)
    module = kgfl.KGFLModule(data)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=options.devices,
        max_epochs=options.epochs,
        logger=TensorBoardLogger(options.logs, name="train_learned"),
        callbacks=[EarlyStopping("val/residual", patience=6), ModelCheckpoint(monitor="val/residual")],
        log_every_n_steps=1,
    )
    trainer.fit(module, datamodule=data)

    path = f"{trainer.log_dir}/model.safetensors"  # every rank must ask for log_dir
    if trainer.is_global_zero:
        model = module.to_model()
        model.save(path)
        print(model.diagnosis, f"Saved {path}", sep="\n")


if __name__ == "__main__":
    main()
