"""Lightning, with two micro-batches to a step."""

from typing import Any

import lightning
from messages import accuracy, load_batches, load_model
from torch import Tensor

from torch_subucb.integrations.lightning import ForwardModule


class Router(ForwardModule):
    def __init__(self) -> None:
        super().__init__(accumulate=2)
        self.model = load_model()

    def compute_loss(self, batch: Any) -> Tensor:
        return self.model(**batch).loss


router = Router()
lightning.Trainer(max_epochs=4, default_root_dir="runs/lightning").fit(router, load_batches(8))
print(f"held-out accuracy {accuracy(router.model):.0%}")
