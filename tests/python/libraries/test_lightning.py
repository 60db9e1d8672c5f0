import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelPruning, StochasticWeightAveraging
from oracle import error, legs_system
from torch.utils.data import DataLoader

import lagssm_torch as lag

X = torch.randn(16, 40, 4, generator=torch.Generator().manual_seed(0))
CASES = {
    **{name: lambda name=name: dict(precision=name) for name in ("bf16-mixed", "bf16-true", "64")},
    "ema": lambda: dict(callbacks=[EMAWeightAveraging(decay=0.9)]),
    "swa": lambda: dict(callbacks=[StochasticWeightAveraging(0.02, swa_epoch_start=2)]),
    "pruning": lambda: dict(
        callbacks=[
            ModelPruning("l1_unstructured", amount=0.02, use_lottery_ticket_hypothesis=False)
        ]
    ),
}


class Delay(lightning.LightningModule):
    def __init__(self, basis, learn_dt=False):
        super().__init__()
        self.save_hyperparameters()
        self.block = lag.LagSSMBlock(4, basis=basis, dt=0.3, learn_dt=learn_dt)

    def training_step(self, x, _=0):
        return (self.block(x)[0] - x.roll(1, 1)).square().mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


@pytest.mark.filterwarnings("ignore", "error:.*(lagssm|log_dt)")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("learn_dt", [False, True])
def test_a_model_trains_and_its_checkpoint_loads(learn_dt, case, tmp_path):
    model = Delay(lag.bases.Legendre(8), learn_dt)
    before = model.training_step(X)
    quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)
    trainer = lightning.Trainer(
        max_epochs=6, accelerator="cpu", default_root_dir=tmp_path, **quiet, **CASES[case]()
    )
    trainer.fit(model, DataLoader(X, batch_size=4))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = Delay.load_from_checkpoint(tmp_path / "last.ckpt")
    assert loaded.training_step(X) < 0.9 * before
    assert error(loaded.block(X)[0], model.float().block(X)[0]) < 1e-5
    layer = loaded.block.layer
    assert error(layer.A, legs_system(8, layer.dt.tolist())[0]) < 1e-10
