"""Two GPUs that compute on the CPU, and refuse what CUDA refuses.

Within `simulated_gpus()`, "cuda", "cuda:0" and "cuda:1" are devices. Mixing them with each other or
with the CPU raises, as does handing their tensors to NumPy, in `backward` too. To torch's C++ side
they are "meta:0" and "meta:1", which need no driver. They say nothing of CUDA's speed or rounding.
"""

import contextlib
from types import SimpleNamespace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten, CPU = torch.ops.aten, torch.device("cpu")
_META = [torch.device("meta", gpu) for gpu in range(2)]
FREE = 8 * 10**9
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_TAKING_A_SCALAR = {aten.fill_, aten.masked_fill, aten.masked_fill_, *_INDEXING}
_LAZY_BITS = [getattr(torch.DispatchKey, key) for key in ("Conjugate", "Negative", "ZeroTensor")]


class OnGpu(torch.Tensor):
    """Holds the CPU tensor `values`, and reports GPU number `gpu` as its device."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda, is_cpu, is_meta = True, False, False

    @staticmethod
    def __new__(cls, values, gpu):
        layout = values.shape, values.stride(), values.storage_offset()
        self = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=_META[gpu])
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.values, self.gpu = values, gpu
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _compute(func, args, kwargs or {})

    @property
    def device(self):
        return torch.device("cuda", self.gpu)

    def tolist(self):
        return self.values.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy.")
        return self.values.numpy(force=True)

    def __format__(self, spec):
        return format(self.values, spec)

    def __repr__(self):
        return f"{self.values!r} on {self.device}"

    def __reduce_ex__(self, protocol):
        return self.values.__reduce_ex__(protocol)


def _compute(func, args, kwargs):
    """Run an operator on the values, after checking its devices by CUDA's rules."""
    gpus, hosted, wrappers = set(), [], {}

    def unwrap(x):
        if isinstance(x, OnGpu):
            gpus.add(x.gpu)
            wrappers[id(x.values)] = x
            return x.values
        if isinstance(x, torch.Tensor):
            hosted.append(x)
        return [unwrap(item) for item in x] if isinstance(x, (list, tuple)) else x

    def wrap(x):
        if isinstance(x, torch.Tensor):
            return wrappers[id(x)] if mutable and id(x) in wrappers else OnGpu(x, gpu)
        return type(x)(map(wrap, x)) if isinstance(x, (list, tuple)) else x

    plain, options = unwrap(args), {key: unwrap(x) for key, x in kwargs.items()}
    gpu, mutable = next(iter(gpus), None), func._schema.is_mutable
    if func is aten.copy_.default:
        gpu = getattr(args[0], "gpu", None)
    elif gpus:
        _check(func, args, gpus, hosted)
    if (target := options.get("device")) is not None:
        gpu, options["device"] = target.index if target.type == "meta" else None, CPU
    for key in _LAZY_BITS:  # kernels count on these, which torch turns off until we return
        torch._C._dispatch_tls_set_dispatch_key_excluded(key, False)
    result = func(*plain, **options)
    if gpu is not None and mutable and torch.Tag.inplace_view in func.tags:
        view = result.shape, result.stride(), result.storage_offset()
        with torch._C._DisableTorchDispatch():
            args[0].as_strided_(*view)
    return result if gpu is None else wrap(result)


def _check(func, args, gpus, hosted):
    kind = func.overloadpacket
    if kind in _INDEXING and isinstance(args[0], OnGpu):  # indices may be on the CPU
        hosted = [x for x in hosted if not any(x is index for index in args[1])]
    if hosted and (torch.Tag.pointwise in func.tags or kind in _TAKING_A_SCALAR):
        written = args[0] if func._schema.is_mutable or kind in _INDEXING else None
        hosted = [x for x in hosted if x.ndim or x is written]
    if hosted or len(gpus) > 1:
        found = [f"cuda:{gpu}" for gpu in gpus] + ["cpu"] * bool(hosted)
        raise RuntimeError(f"Expected all tensors to be on the same device, but {func} got {found}")
    if kind is aten._linalg_eigh:
        if args[0].shape[:-2].numel() > 32_000:
            raise RuntimeError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")
        assert args[0].dtype != torch.complex64, "CUDA's eigh can be silently wrong in complex64"


class _Operators(TorchDispatchMode):
    _should_skip_dynamo = classmethod(lambda cls: False)  # which would import it, for seconds

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            return _compute(func, args, kwargs or {})


def _renamed(x):
    if isinstance(x, str | torch.device) and str(x).startswith("cuda"):
        return torch.device("meta", torch.device(x).index or 0)
    return x


class _DeviceNames(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.Tensor.to:
            args = map(_renamed, args)
        elif func is torch.Tensor.new_tensor:  # which counts on CUDA's current device
            kwargs = {"device": args[0].device} | (kwargs or {})
        if kwargs and "device" in kwargs:
            kwargs = kwargs | {"device": _renamed(kwargs["device"])}
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def simulated_gpus():
    engine = torch.autograd._engine_run_backward

    def backward(*args, **kwargs):  # a function mode is off within the calls that it handles
        with _DeviceNames():
            return engine(*args, **kwargs)

    card = SimpleNamespace(name="Simulated", total_memory=FREE)
    answers = {"is_available": True, "device_count": 2, "current_device": 0, "synchronize": None}
    answers |= {"mem_get_info": (FREE, FREE), "memory_reserved": 0, "memory_allocated": 0}
    answers |= {"get_device_properties": card, "empty_cache": None}
    cuda = {name: lambda *_, answer=answer: answer for name, answer in answers.items()}
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.multiple(torch.cuda, **cuda))
        stack.enter_context(mock.patch("torch.autograd._engine_run_backward", backward))
        # Has torch.tensor build on the CPU and then move, where the modes can see it.
        stack.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)
        stack.enter_context(_Operators())
        stack.enter_context(_DeviceNames())
        yield
