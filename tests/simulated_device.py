"""A simulated GPU: inside `simulated_gpu()`, `device="cuda"` computes on the CPU, under CUDA's rules, and is counted.

    with simulated_gpu() as gpu:
        gtorch.fit(data, device="cuda")
    gpu.launches, gpu.reads, gpu.uploads, gpu.peak_bytes
    gpu.busiest("read")  # the lines of code that read most often

As on a real GPU, it is an error to mix the device's tensors with the host's, to give one to NumPy, to draw with the
other side's generator, or to use an operation that has no CUDA kernel. No CUDA kernel runs, so this says nothing about
speed or rounding. It serves only the thread that entered it.

A tensor is on the device if its storage is marked, so views and detached copies follow their base. Two of PyTorch's
hooks do the work. `_PythonCalls` sees `device=` and `.to()`, and answers `.device`. `_Kernels` sees each operation,
those of backward passes included, and marks what it returns.
"""

import re
import sys
import weakref
from collections import Counter
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import torch
import torchgen
from torch import Tensor
from torch._C import DispatchKey, _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

CUDA = torch.device("cuda", 0)
CPU = torch.device("cpu")

# Operations that wait for the device: they give Python a value, check for an error, or have a data-dependent shape.
WAITING = {
    *("_local_scalar_dense", "equal", "allclose"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv"),
    *("nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive"),
}
# Operations that only allocate, relabel or read.
WITHOUT_KERNEL = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "resize_", "set_"),
    *("_unsafe_view", "unsqueeze_", "squeeze_", "transpose_", "t_", "detach_", "lift_fresh", "_local_scalar_dense"),
}
# These accept indices that are on the host.
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# These accept a host tensor of no dimensions as a number, as do the pointwise operations.
FILLING = {"fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_"}
# CUDA has these for floating point only.
MATRIX_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmm_", "addmv", "addmv_", "addbmm", "baddbmm", "baddbmm_"}
# An event is charged to the nearest caller outside these files.
PLUMBING = re.compile(r"[/\\]torch[/\\]|simulated_device\.py|numerics\.py|contextlib\.py")


class SimulatedGpu:
    """The record of what a simulated device was asked to do.

    A **launch** is an operation that runs a kernel. A **read** makes the host wait for the device. An **upload** copies
    from the host. A **refusal** is a breach of CUDA's rules, which is counted as well as raised: a caller may catch it.
    """

    def __init__(self, memory_bytes):
        self.memory_bytes = memory_bytes
        self.live_bytes = 0
        self.peak_bytes = 0
        self.counts = Counter()
        self.sites = Counter()

    launches = property(lambda self: self.counts["launch"])
    reads = property(lambda self: self.counts["read"])
    uploads = property(lambda self: self.counts["upload"])
    refusals = property(lambda self: self.counts["refusal"])

    def busiest(self, event, n_sites=10):
        """Return the lines with most of these events ("launch", "read", "upload" or "refusal"), and their counts."""
        by_line = Counter({line: count for (kind, line), count in self.sites.items() if kind == event})
        return by_line.most_common(n_sites)

    def count(self, event):
        frame = sys._getframe(1)
        while frame.f_back and _is_plumbing(frame.f_code.co_filename):
            frame = frame.f_back
        self.counts[event] += 1
        self.sites[event, f"{frame.f_code.co_filename}:{frame.f_lineno}"] += 1

    def refuse(self, error):
        self.count("refusal")
        raise error

    def hold(self, tensor):
        """Put a tensor's storage on the device, until it is freed."""
        storage = _storage(tensor)
        if not hasattr(storage, "is_on_simulated_gpu"):
            size = storage.nbytes()
            if self.live_bytes + size > self.memory_bytes:
                raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} bytes.")
            storage.is_on_simulated_gpu = True
            self.live_bytes += size
            self.peak_bytes = max(self.peak_bytes, self.live_bytes)
            weakref.finalize(storage, self._release, size)
        return tensor

    def _release(self, size):
        self.live_bytes -= size


@contextmanager
def simulated_gpu(memory_bytes=float("inf")):
    """Make "cuda" available, and yield its `SimulatedGpu`. Past `memory_bytes` it raises `torch.OutOfMemoryError`."""
    gpu = SimulatedGpu(memory_bytes)
    kernels = _Kernels(gpu)
    with mock.patch("torch.Generator", _Generator), _PythonCalls(gpu, kernels), kernels:
        yield gpu


def is_on_gpu(tensor):
    return hasattr(_storage(tensor), "is_on_simulated_gpu")


class _Generator(torch.Generator):
    """A generator that knows its side. The device's has another stream than the host's for the same seed."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.is_on_gpu = _names_gpu(device)
        return generator

    def manual_seed(self, seed):
        return super().manual_seed(seed ^ 0x5EED if self.is_on_gpu else seed)


class _PythonCalls(TorchFunctionMode):
    """Turns "cuda" into the CPU in each call, and tells `_Kernels` on which side the result belongs."""

    def __init__(self, gpu, kernels):
        self.gpu = gpu
        self.kernels = kernels

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = dict(options or {})
        name = getattr(function, "__name__", "")
        uses_gpu = any(is_on_gpu(tensor) for tensor in _tensors_in([*arguments, *options.values()]))

        if name == "__get__" and uses_gpu:
            for attribute, answer in ((Tensor.device, CUDA), (Tensor.is_cuda, True), (Tensor.is_cpu, False)):
                if function.__self__ is attribute:
                    return answer
        if name in ("__get__", "device", "_parse_to"):
            return function(*arguments, **options)
        if name in ("to", "cpu", "cuda", "type_as", "as_tensor", "tensor") and isinstance(arguments[0], Tensor):
            device, dtype = _destination(name, arguments, options)
            if device is not None:
                return self._move(arguments[0], device, dtype, copy=name == "tensor" or options.get("copy", False))
        if uses_gpu and name in ("numpy", "__array__"):
            self.gpu.refuse(TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu() first."))
        if uses_gpu and name in ("tolist", "__reduce_ex__"):
            self.gpu.count("read")
        if name == "__deepcopy__":
            with self.kernels.told(unchecked=True):
                duplicate = function(*arguments, **options)
            return self.gpu.hold(duplicate) if uses_gpu else duplicate

        result_is_on_gpu = uses_gpu
        if options.get("device") is not None:
            result_is_on_gpu = _names_gpu(options["device"])
            if result_is_on_gpu:
                options["device"] = CPU
        generator = options.get("generator")
        if generator is not None and getattr(generator, "is_on_gpu", False) != result_is_on_gpu:
            self.gpu.refuse(RuntimeError("Expected the generator to be on the device of the tensor that it fills"))
        with self.kernels.told(creates_on_gpu=result_is_on_gpu, unchecked=uses_gpu and not result_is_on_gpu):
            return function(*arguments, **options)

    def _move(self, tensor, device, dtype, copy):
        to_gpu = _names_gpu(device)
        if to_gpu == is_on_gpu(tensor):
            return tensor.to(dtype or tensor.dtype, copy=copy)
        self.gpu.count("upload" if to_gpu else "read")
        with self.kernels.told(unchecked=True):
            moved = tensor.to(dtype or tensor.dtype, copy=True)
        return self.gpu.hold(moved) if to_gpu else moved


class _Kernels(TorchDispatchMode):
    """Checks and counts each operation that touches the device, and puts its results there."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu
        self.creates_on_gpu = False  # whether the call under way makes its new tensors there
        self.unchecked = False  # whether it is an explicit copy from one side to the other

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # or else PyTorch imports its compiler, which takes seconds

    @contextmanager
    def told(self, creates_on_gpu=False, unchecked=False):
        self.creates_on_gpu = creates_on_gpu
        self.unchecked = unchecked
        try:
            yield
        finally:
            self.creates_on_gpu = False
            self.unchecked = False

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = options or {}
        name = operation._opname
        if _is_composite(operation):
            return self._in_parts(operation, arguments, options)
        is_plain_view = operation.is_view and name != "lift_fresh" and arguments[0].layout == torch.strided
        if is_plain_view or self.unchecked:
            return operation(*arguments, **options)

        inputs = _tensors_in([*arguments, *options.values()])
        on_host = [tensor for tensor in inputs if not is_on_gpu(tensor)]
        is_factory = not inputs or name == "lift_fresh" or name.startswith("new_") or name.endswith("_like")
        is_created_on_gpu = is_factory and self.creates_on_gpu
        if len(on_host) == len(inputs) and not is_created_on_gpu:
            return operation(*arguments, **options)
        if name == "copy_" and on_host:
            self.gpu.count("upload" if is_on_gpu(arguments[0]) else "read")
            return operation(*arguments, **options)

        if name == "lift_fresh" and arguments[0].ndim:  # a list or an array has become a tensor
            self.gpu.count("upload")
        if not is_created_on_gpu:
            self._check_host_tensors(operation, arguments, on_host)
        self._check_cuda_has(operation, inputs, options)
        if _waits(name, arguments, options):
            self.gpu.count("read")

        result = operation(*arguments, **options)
        outputs = [self.gpu.hold(tensor) for tensor in _tensors_in([result])]
        if not operation.is_view and name not in WITHOUT_KERNEL and any(tensor.numel() for tensor in outputs):
            self.gpu.count("launch")
        return result

    def _in_parts(self, operation, arguments, options):
        """Run an operation that is made of others, with this mode seeing each. In inference mode they arrive whole."""
        torch._C._push_on_torch_dispatch_stack(self)
        try:
            return operation._op_dk(DispatchKey.CompositeImplicitAutograd, *arguments, **options)
        finally:
            torch._C._pop_torch_dispatch_stack(None)

    def _check_host_tensors(self, operation, arguments, on_host):
        """An operation on the device may take from the host only indices and single numbers."""
        name = operation._opname
        indices = _tensors_in(arguments[1]) if name in INDEXING and is_on_gpu(arguments[0]) else []
        takes_numbers = torch.Tag.pointwise in operation.tags or name in INDEXING or name in FILLING
        for tensor in on_host:
            is_target = tensor is arguments[0] and (operation._schema.is_mutable or name in INDEXING)
            if any(tensor is index for index in indices):
                self.gpu.count("upload")
            elif tensor.ndim or is_target or not takes_numbers:
                message = f"Expected all tensors to be on the same device, but found cuda:0 and cpu! ({operation})"
                self.gpu.refuse(RuntimeError(message))

    def _check_cuda_has(self, operation, inputs, options):
        name = operation._opname
        needs_lapack_driver = name == "linalg_lstsq" and options.get("driver") not in (None, "gels")
        is_integer_product = name in MATRIX_PRODUCTS and not inputs[-1].is_floating_point()
        if needs_lapack_driver or is_integer_product or operation.name().removeprefix("aten::") in _cpu_only():
            self.gpu.refuse(NotImplementedError(f"{operation} has no CUDA kernel for these arguments"))


def _waits(name, arguments, options):
    """Whether the host must wait for this operation."""
    if name == "repeat_interleave":
        return not options.get("output_size")
    if name not in INDEXING:
        return name in WAITING
    indices = _tensors_in(arguments[1])
    has_mask = any(index.dtype == torch.bool and is_on_gpu(index) for index in indices)
    is_masked_fill = name != "index" and len(indices) == 1 and arguments[2].numel() == 1
    return has_mask and not is_masked_fill


def _destination(name, arguments, options):
    """Return the device and the dtype that a conversion asks for. Either may be None."""
    if name in ("cpu", "cuda"):
        return name, None
    if name in ("as_tensor", "tensor"):
        return options.get("device"), options.get("dtype")
    for template in _tensors_in(arguments[1:]):
        return CUDA if is_on_gpu(template) else CPU, template.dtype
    options = {key: value for key, value in options.items() if key != "copy"}
    return torch._C._nn._parse_to(*arguments[1:], **options)[:2]


def _names_gpu(device):
    return str(device).startswith("cuda")


def _tensors_in(values):
    tensors = []
    for value in values:
        if isinstance(value, Tensor):
            tensors.append(value)
        elif isinstance(value, list | tuple):
            tensors += _tensors_in(value)
    return tensors


def _storage(tensor):
    """Return the memory under a tensor, even if it is sparse or `torch.func` has wrapped it."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    if tensor.layout != torch.strided:
        with torch._C._DisableTorchDispatch(), torch.no_grad():
            tensor = tensor._values() if tensor.is_sparse else tensor.values()
    return tensor.untyped_storage()


@cache
def _is_plumbing(filename):
    return bool(PLUMBING.search(filename)) and not filename.endswith("test_simulated_device.py")


@cache
def _is_composite(operation):
    return torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), "CompositeImplicitAutograd")


@cache
def _cpu_only():
    """Return the operations for which PyTorch's own table of kernels lists the CPU and not CUDA."""
    table = Path(torchgen.__file__).parent / "packaged" / "ATen" / "native" / "native_functions.yaml"
    names = set()
    for entry in re.sub("#.*", "", table.read_text("utf-8")).split("- func: ")[1:]:
        if re.search(r"\bCPU\b.*:", entry) and not re.search(r"\bCUDA\b|Composite|structured_delegate", entry):
            names.add(entry.partition("(")[0])
    return names
