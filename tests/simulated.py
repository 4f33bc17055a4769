"""A device with real values and a GPU's rules: tensors do not mix, and there is no float64.

`with Simulation() as traffic:` makes "sim:0" and "sim:1" usable, and counts what crosses to them.
"""

from collections import Counter
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
CPU = torch.device("cpu")
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_READS = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten._unique2, aten.masked_select}
_Generator = torch.Generator
GENERATORS = [_Generator(), _Generator()]  # each device has its own


class _Backend(backend_registration._DummyBackendModule):
    device_count = staticmethod(lambda: len(GENERATORS))
    manual_seed_all = staticmethod(lambda seed: [x.manual_seed(seed + 1) for x in GENERATORS])
    get_rng_state = staticmethod(lambda device=0: GENERATORS[device].get_state())
    set_rng_state = staticmethod(lambda state, device=0: GENERATORS[device].set_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16, torch.float16])


def register():
    """It cannot be undone, so call it in a process of its own."""
    backend_registration._setup_privateuseone_for_python_backend("sim", _Backend())
    torch._C._set_only_lift_cpu_tensors(True)


def counts():
    return Simulation.current.counts


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values, device):
        if values.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        layout = values.shape, values.stride(), values.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=device)
        tensor.host = values
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Simulation.current.run(func, args, kwargs or {})


class Simulation(TorchDispatchMode):
    current = None

    def __init__(self):
        super().__init__()
        self.counts, self._streams = Counter(), {}
        self._patch = patch("torch_subucb._directions.streams.Generator", self._generator)

    def _generator(self, device):
        return _Generator() if device.type == "cpu" else _Stream(device)

    def __enter__(self):
        Simulation.current = self
        self._patch.start()
        super().__enter__()
        return self.counts

    def __exit__(self, *error):
        self._patch.stop()
        return super().__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if OnDevice in types or (
            kwargs.get("device") is not None and kwargs["device"].type == "sim"
        ):
            return self.run(func, args, kwargs)
        return func(*args, **kwargs)

    def run(self, func, args, kwargs):
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
        devices = {x.device for x in tensors if isinstance(x, OnDevice)}
        hosted = [x for x in tensors if not isinstance(x, OnDevice) and x.ndim]
        name, copying = func.overloadpacket, func is aten.copy_.default
        target = args[0].device if copying else kwargs.get("device") or min(devices, key=str)
        indexing = name in _INDEXING and isinstance(args[0], OnDevice)
        if devices and not copying and (len(devices) > 1 or (hosted and not indexing)):
            raise RuntimeError(f"{func} got tensors on {devices} and {len(hosted)} on the CPU.")
        stream = kwargs.get("generator")
        if stream is not None and _Stream.owners.get(stream.initial_seed()) != target:
            raise RuntimeError(f"{func} got another device's generator.")
        masked = indexing and any(x.dtype == torch.bool for x in tensors[1:]) and name is aten.index
        self.counts["reads"] += name in _READS or masked or (bool(devices) and target == CPU)
        moved = copying or name is aten._to_copy or indexing
        self.counts["uploads"] += (
            moved and target != CPU and not set(map(type, tensors)) <= {OnDevice}
        )
        self.counts["operators"] += not func.is_view and "_unsafe_view" not in str(func)

        inputs, options = tree_map_only(OnDevice, lambda x: x.host, (args, kwargs))
        options |= {"device": CPU} if options.get("device") else {}
        kernel = aten.zeros.default if func is aten._efficientzerotensor.default else func
        draws = torch.Tag.nondeterministic_seeded in func.tags and stream is None and target != CPU
        with _drawing_from(GENERATORS[target.index or 0]) if draws else nullcontext():
            result = kernel(*inputs, **options)
        if target == CPU:
            return result
        target = torch.device("sim", target.index or 0)
        result = tree_map_only(torch.Tensor, lambda x: OnDevice(x, target), result)
        return return_and_correct_aliasing(func, args, kwargs, result)


@contextmanager
def _drawing_from(generator):
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(generator.get_state())
        yield
        generator.set_state(torch.get_rng_state())


class _Stream:
    """Gives a CPU generator, and remembers by its seed which device it was meant for."""

    owners = {}  # noqa: RUF012

    def __init__(self, device):
        self._device = device

    def manual_seed(self, seed):
        self.owners[seed] = self._device
        return _Generator().manual_seed(seed)
