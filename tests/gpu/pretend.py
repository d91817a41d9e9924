"""A pretend GPU: tensors that say they are on cuda:N, and that compute on the CPU.

It refuses what CUDA refuses (and, with `STATE.mps`, what Apple's Metal does). Like CUDA, it warns
of each host sync under `torch.cuda.set_sync_debug_mode("warn")`. `install` cannot be undone, so it
needs a process of its own, in which no backward pass has run.
"""

import functools
import time
import warnings
from dataclasses import dataclass, field

import torch
import torch._dynamo  # It lists torch.cuda's functions, so it must load before they are replaced.
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from tests.gpu import pretend_autocast

aten, CPU = torch.ops.aten, torch.device("cpu")
SYNC_WARNING = "called a synchronizing CUDA operation"  # CUDA's own words.
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# The host needs their result, or its size.
_READS = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten.bincount}
_READS |= {aten._unique2, aten.unique_dim, aten.unique_consecutive}


@dataclass
class State:
    current: int = 0  # What `torch.cuda.set_device` chose.
    last: int = 0  # The latest operand's GPU, for the tensors that autograd makes from C++.
    mps: bool = False
    warns_of_syncs: bool = False
    touched: set = field(default_factory=set)  # The GPUs that ever held a tensor.


STATE = State()


class OnGpu(torch.Tensor):
    """C++ sees the device "pretend". Python sees `claimed`, and `held` has the values."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    __module__ = "torch"  # Foolbox tells tensors by their module.

    @staticmethod
    def __new__(cls, held, device):
        if STATE.mps and held.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, strides=held.stride(), storage_offset=held.storage_offset(),
            dtype=held.dtype, device="pretend:0",
        )  # fmt: skip
        self.held, self.claimed = held, device
        STATE.touched.add(device.index)
        return self

    @classmethod
    def __torch_dispatch__(cls, operator, kinds, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})

    device = property(lambda self: self.claimed)
    is_cuda = property(lambda self: True)

    def to(self, *args, copy=False, **kwargs):
        device, dtype, non_blocking, layout = torch._C._nn._parse_to(*args, **kwargs)
        if device in (self.claimed, torch.device("cuda")) or str(device).startswith("pretend"):
            device = None  # It is there already.
        return torch.Tensor.to(self, device, dtype, non_blocking, copy, memory_format=layout)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"OnGpu({self.held}, {self.device})"

    def __format__(self, spec):
        return repr(self) if self.ndim else format(self.item(), spec)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin


class _Everywhere(TorchDispatchMode):
    """Also catches factories such as `torch.zeros`, which have no tensor argument."""

    def __torch_dispatch__(self, operator, kinds, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})


def _dispatch(operator, args, kwargs):
    tensors = tensors_in([*args, *kwargs.values()])
    source = next((tensor.claimed for tensor in tensors if isinstance(tensor, OnGpu)), None)
    target = _target(kwargs.get("device"), source)
    if source is not None:
        STATE.last = source.index
    elif target in (None, CPU) and operator.overloadpacket is not aten.to:
        return operator(*args, **kwargs)
    if _is_composite(operator):  # In inference mode, these arrive whole.
        with _Everywhere():
            return operator.decompose(*args, **kwargs)
    _check(operator, args, kwargs, tensors, target)
    if target is not None:
        kwargs = {**kwargs, "device": CPU}
    result = operator(*each_tensor(held, args), **each_tensor(held, kwargs))
    if torch.Tag.inplace_view in operator.tags:
        _reshape_the_wrapper(operator, args, kwargs)
    device = target or source
    changed = {id(held(tensor)): tensor for tensor in tensors if operator._schema.is_mutable}

    def wrap(tensor):
        if id(tensor) in changed or device.type != "cuda":
            return changed.get(id(tensor), tensor)
        if operator.is_view and args[0].is_inference() != torch.is_inference_mode_enabled():
            with torch.inference_mode(args[0].is_inference()):
                return OnGpu(tensor, device)
        return OnGpu(tensor, device)

    return each_tensor(wrap, result)


def _target(asked, source):
    if asked is not None and asked.type == "pretend":
        return source or torch.device("cuda", STATE.last)
    return torch.device("cuda", STATE.current) if asked == torch.device("cuda") else asked


@functools.cache
def _is_composite(operator):
    return operator._can_decompose()


def _check(operator, args, kwargs, tensors, target):
    """Raise what the device would raise, and warn where the host would wait for it."""
    kind = operator.overloadpacket
    if kind is aten.copy_:
        into, non_blocking = args[0], args[2:] and args[2]
        _check_copy(args[1], into.device, into.dtype, non_blocking)
    elif kind is aten._to_copy:
        to = target or args[0].device
        _check_copy(args[0], to, kwargs.get("dtype"), kwargs.get("non_blocking"))
    else:
        indices = tensors_in(args[1]) if kind in _INDEXING else []
        _check_devices(operator, args, tensors, indices)
        if kind in _READS or any(i.dtype == torch.bool or not i.is_cuda for i in indices):
            _sync()
    generator = kwargs.get("generator")
    if generator is not None and generator.device.type == "cpu":
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")


def _check_copy(source, device, dtype, non_blocking):
    if STATE.mps and source.is_cuda and dtype == torch.float64:
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
    if source.is_cuda != (device.type == "cuda") and not non_blocking:
        _sync()


def _check_devices(operator, args, tensors, indices):
    """Only a CPU's scalars and indices may meet a GPU's tensors."""
    if any(index.is_cuda for index in indices) and not args[0].is_cuda:
        raise RuntimeError("indices should be either on cpu or on the indexed tensor's device")
    excused = {id(index) for index in indices}
    devices = {t.device for t in tensors if t.is_cuda or (t.ndim and id(t) not in excused)}
    if operator._schema.is_mutable and isinstance(args[0], torch.Tensor):
        devices.add(args[0].device)
    if len(devices) > 1:
        raise RuntimeError(f"Expected all tensors to be on the same device: {operator}, {devices}")


def _sync():
    if STATE.warns_of_syncs:
        warnings.warn(SYNC_WARNING, stacklevel=1)


def _reshape_the_wrapper(operator, args, kwargs):
    """For `squeeze_` and the like."""
    with torch.utils._mode_utils.no_dispatch():
        torch._C._set_meta_in_tls_dispatch_include(True)
        try:
            operator(*args, **kwargs)
        finally:
            torch._C._set_meta_in_tls_dispatch_include(False)


def held(tensor):
    return tensor.held if isinstance(tensor, OnGpu) else tensor


# torch's own pytree functions would do for these two, at twice the tests' time.
def tensors_in(values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found


def each_tensor(change, value):
    if isinstance(value, torch.Tensor):
        return change(value)
    if isinstance(value, dict):
        return {key: each_tensor(change, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [each_tensor(change, item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value


def install(count=2, capability=(8, 0)):
    _setup_privateuseone_for_python_backend("pretend")  # Autograd asks this one for streams.
    torch._C._ensureCUDADeviceGuardSet()
    torch._C._set_only_lift_cpu_tensors(True)
    torch._C._set_cudnn_enabled(False)
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    _answer_for_the_driver(count, capability)
    pretend_autocast.install(OnGpu)
    _Everywhere().__enter__()


class _Event:
    """The pretend GPU is never behind the host."""

    def __init__(self, **options):
        self.time = None

    def record(self, stream=None):
        self.time = time.perf_counter()

    def query(self):
        return True

    def synchronize(self):
        _sync()

    def elapsed_time(self, end):
        return 1000 * (end.time - self.time)


def _answer_for_the_driver(count, capability):
    def nothing(*args, **kwargs):
        pass

    def set_device(device):
        STATE.current = device if isinstance(device, int) else torch.device(device).index

    def set_sync_debug_mode(mode):
        STATE.warns_of_syncs = mode == "warn"

    # Random numbers come from the CPU's generator.
    vars(torch.cuda).update(
        _lazy_init=nothing,
        Event=_Event,
        empty_cache=nothing,
        reset_peak_memory_stats=nothing,
        max_memory_allocated=lambda *_: 0,
        set_rng_state=nothing,
        set_rng_state_all=nothing,
        get_rng_state=lambda *args: torch.zeros(1, dtype=torch.uint8),
        get_rng_state_all=lambda: [torch.zeros(1, dtype=torch.uint8)],
        synchronize=lambda *args: _sync(),
        set_sync_debug_mode=set_sync_debug_mode,
        is_available=lambda: True,
        device_count=lambda: count,
        current_device=lambda: STATE.current,
        set_device=set_device,
        get_device_capability=lambda *args: capability,
        get_device_name=lambda *args: "Pretend GPU",
        is_bf16_supported=lambda including_emulation=True: (
            including_emulation or capability >= (8, 0)
        ),
        is_current_stream_capturing=lambda: False,
    )
    vars(torch.accelerator).update(
        current_accelerator=lambda *args, **kwargs: torch.device("cuda"),
        is_available=lambda: True,
        device_count=lambda: count,
        set_device_index=set_device,
        synchronize=lambda *args: _sync(),
        empty_cache=nothing,
    )
    torch._C._cuda_clearCublasWorkspaces = nothing
    torch.Tensor.pin_memory = lambda self, *args, **kwargs: self.clone()
