"""See whether code draws from the global random generators, and undo its draws."""

import random
import sys

import torch


class RandomState:
    """The states of torch's generators for the CPU and a device, of Python's and of NumPy's."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._torch, self._python = torch.get_rng_state(), random.getstate()
        self._on_device = None
        if device.type != "cpu":
            self._on_device = torch.get_device_module(device).get_rng_state(device)
        # A model that draws from NumPy has imported it.
        self._numpy = sys.modules["numpy"].random.get_state() if "numpy" in sys.modules else None

    def values(self) -> object:
        tensors = [state for state in (self._torch, self._on_device) if state is not None]
        numpy = self._numpy and [getattr(item, "data", item) for item in self._numpy]
        return [state.tolist() for state in tensors], self._python, numpy

    def has_moved(self) -> bool:
        return RandomState(self._device).values() != self.values()

    def restore(self) -> None:
        torch.set_rng_state(self._torch)
        random.setstate(self._python)
        if self._on_device is not None:
            torch.get_device_module(self._device).set_rng_state(self._on_device, self._device)
        if self._numpy is not None:
            sys.modules["numpy"].random.set_state(self._numpy)
