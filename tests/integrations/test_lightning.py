from types import SimpleNamespace

import lightning
import pytest
import torch
from torch.utils.data import DataLoader

from tests.helpers import examples, flat, language_model, token_batch
from torch_subucb import SubspaceUCB
from torch_subucb.integrations.lightning import ForwardModule

pytestmark = pytest.mark.filterwarnings("ignore:.*(workers|LeafSpec|eval mode)")


def llama():
    torch.manual_seed(0)
    return language_model("llama", initializer_range=0.2).double()


class Module(ForwardModule):
    def __init__(self, accumulate=1):
        super().__init__(accumulate)
        self.model = llama()

    def compute_loss(self, batch):
        return self.model(**batch).loss

    def count_targets(self, batch):
        return int((batch["labels"][:, 1:] != -100).sum())

    def validation_step(self, batch):
        self.log("validation", self.compute_loss(batch))

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)]


def fit(module, size=8, epochs=1, checkpoint=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        max_epochs=epochs, accelerator="cpu", enable_checkpointing=False, **quiet, **options
    )
    held_out = DataLoader(examples("llama", 1, 8), 8) if isinstance(module, Module) else None
    trainer.fit(module, DataLoader(examples("llama", 0, 44), size), held_out, ckpt_path=checkpoint)
    return trainer


def test_micro_batches_step_like_one_batch():
    one, two, start = Module(), Module(accumulate=2), flat(llama())
    assert fit(one, 16).global_step == fit(two, 8).global_step == 3
    assert (flat(one) - flat(two)).norm() < 1e-2 * (flat(one) - start).norm()


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    whole, resumed = Module(2), Module(2)
    trainer = fit(whole, epochs=2)
    fit(Module(2)).save_checkpoint(tmp_path / "half.ckpt")
    fit(resumed, epochs=2, checkpoint=tmp_path / "half.ckpt")
    assert torch.equal(flat(whole), flat(resumed))
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.25
    assert {"loss", "step_size", "validation"} <= trainer.callback_metrics.keys()


class Counting(Module):
    hooks = 0

    def compute_loss(self, batch):
        self.log("batches", 1.0, on_step=False, on_epoch=True, reduce_fx="sum")
        self.log("own", loss := super().compute_loss(batch))
        return loss

    def validation_step(self, batch):
        pass

    def on_before_optimizer_step(self, optimizer):
        self.hooks += 1

    def configure_optimizers(self):
        optimizer = SubspaceUCB(self.parameters())
        self.schedules = [torch.optim.lr_scheduler.StepLR(optimizer, 9) for _ in range(2)]
        every = zip(self.schedules, ("step", "epoch"), (4, 2), strict=True)
        keys = "scheduler", "interval", "frequency"
        return [optimizer], [dict(zip(keys, own, strict=True)) for own in every]


def test_hooks_logs_and_schedulers_act_as_often_as_in_lightning_s_loop():
    trainer = fit(module := Counting(), 5, epochs=3)
    assert module.hooks == trainer.global_step == 27
    assert [schedule.last_epoch for schedule in module.schedules] == [6, 1]
    assert trainer.callback_metrics["batches"] == 9
    assert trainer.callback_metrics["own"] == pytest.approx(trainer.callback_metrics["loss"])


class Plain(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = llama()

    def training_step(self, batch):
        loss = self.model(**batch).loss
        self.log("loss", loss, on_epoch=True)
        return loss

    def configure_optimizers(self):
        return SubspaceUCB(self.parameters())


def test_automatic_optimization():
    module, batch = Plain(), token_batch("llama", 1, 32)
    before = module.model(**batch).loss
    trainer = fit(module, epochs=2)
    assert module.model(**batch).loss < trainer.callback_metrics["loss_epoch"] + 0.2 < before + 0.2


def test_lightnings_own_accumulation_is_not_dropped_silently():
    with pytest.warns(RuntimeWarning, match="inside one closure"):
        fit(Plain(), accumulate_grad_batches=2)


def test_16_mixed_is_refused():
    module = type("Module", (ForwardModule,), {"compute_loss": None})()
    module.trainer = SimpleNamespace(precision="16-mixed")  # on a CPU, Lightning would replace it
    with pytest.raises(NotImplementedError, match="bf16-mixed"):
        module.on_fit_start()


def test_fitting_ends_with_the_averaged_weights():
    trainer = fit(module := Module(), size=4)
    ended = flat(module)
    trainer.optimizers[0].use_average(False)
    assert not torch.equal(flat(module), ended)
