"""Snapshots of the global generators that a closure may draw from."""

from __future__ import annotations

import random
from collections.abc import Iterable

import numpy as np
import torch


class TorchState:
    def __init__(self, devices: Iterable[torch.device]) -> None:
        self._cpu = torch.get_rng_state()
        self._devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in devices
            if device.type != "cpu"
        }

    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        for device, state in self._devices.items():
            torch.get_device_module(device).set_rng_state(state, device)


class RandomState(TorchState):
    """Python's and NumPy's too, which take far longer to copy."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        super().__init__(devices)
        self._python, self._numpy = random.getstate(), np.random.get_state()  # noqa: NPY002

    def restore(self) -> None:
        super().restore()
        random.setstate(self._python)
        np.random.set_state(self._numpy)  # noqa: NPY002

    def drew_outside_torch(self) -> bool:
        """Since the snapshot."""
        pairs = zip(self._numpy, np.random.get_state(), strict=True)  # noqa: NPY002
        return self._python != random.getstate() or not all(np.array_equal(*x) for x in pairs)
