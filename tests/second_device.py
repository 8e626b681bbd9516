"""A second device for machines without a GPU. It computes on the CPU, and raises where CUDA would.

Its tensors carry the label of torch's ``meta`` device and hold real values. Inside ``with SecondDevice() as device``,
the package's ``device="cuda"`` means this one.
"""

import contextlib
import importlib
import pkgutil
import sys
import time
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_map

import spatialpyro
from spatialpyro.linalg import tensors

LABEL = torch.device("meta")
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
NO_HOST_SCALARS = {"cat", "stack"}
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv"}
WAITING = {"_local_scalar_dense", "nonzero", "equal", "allclose", "_unique2", "bincount", "_linalg_check_errors"}


class DeviceError(BaseException):
    """What CUDA would refuse. No handler of the package may swallow it."""


class Placed(torch.Tensor):
    """A tensor on the second device."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride()} if values.layout == torch.strided else {}
        placed = torch.Tensor._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=LABEL, **layout)
        placed.payload = values
        return placed

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        raise DeviceError(f"{operation} meets a tensor that was left on the device")

    def __repr__(self):
        return f"Placed({self.payload})"

    def __format__(self, specification):
        return format(self.payload, specification)

    def __reduce_ex__(self, protocol):
        return Placed, (self.payload,)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, **_):
        raise DeviceError("NumPy reads a tensor on the device")

    def __array__(self, *_, **__):
        return self.numpy()


def check_rules(name, arguments, options):
    """For an operation that has at least one tensor on the device."""
    if name in INDEXING:  # indices may stay on the host
        arguments = [arguments[0], *arguments[2:]]
        if not isinstance(arguments[0], Placed):
            raise DeviceError("a tensor on the host is indexed by, or given values from, one on the device")
    given = [value for value in tree_flatten((arguments, options))[0] if isinstance(value, torch.Tensor)]
    on_host = [value for value in given if not isinstance(value, Placed)]
    writes_to_host = name.endswith("_") and not isinstance(arguments[0], Placed)
    if any(value.ndim for value in on_host) or (on_host and name in NO_HOST_SCALARS) or writes_to_host:
        raise DeviceError(f"{name} has tensors on two devices")
    if name in PRODUCTS and not (given[0].is_floating_point() or given[0].is_complex()):
        raise DeviceError(f"{name} of integers")


class Operations(TorchDispatchMode):
    """Runs every operation. ``seconds`` are the device's own, and ``overhead`` is the cost of pretending."""

    def __init__(self):
        super().__init__()
        self.count = 0
        self.waits = 0
        self.seconds = 0.0
        self.overhead = 0.0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        began = time.perf_counter()
        options = options or {}
        name = operation.overloadpacket.__name__
        owners = {id(one.payload): one for one in tree_flatten((arguments, options))[0] if isinstance(one, Placed)}
        target = options.get("device")
        if name == "copy_":
            lands_on_device = isinstance(arguments[0], Placed)
        else:
            lands_on_device = bool(owners) if target is None else target == LABEL
        is_transfer = name in ("copy_", "_to_copy") and len(owners) == (name == "copy_" or not lands_on_device)
        if owners and name not in ("copy_", "_to_copy", "is_same_size"):
            check_rules(name, arguments, options)
        plain, plain_options = tree_map(
            lambda one: one.payload if isinstance(one, Placed) else one, (arguments, options)
        )
        if target == LABEL:
            plain_options["device"] = tensors.CPU

        started = time.perf_counter()
        result = operation(*plain, **plain_options)
        spent = time.perf_counter() - started
        self.waits += bool(owners) and (name in WAITING or not lands_on_device)
        if lands_on_device:
            self.count += 1
            self.seconds += 0.0 if is_transfer else spent
            result = tree_map(lambda one: self._placed(one, owners if operation._schema.is_mutable else {}), result)
        self.overhead += time.perf_counter() - began - spent
        return result

    @staticmethod
    def _placed(value, changed):
        if not isinstance(value, torch.Tensor):
            return value
        owner = changed.get(id(value))
        if owner is None:
            return Placed(value.resolve_conj().resolve_neg())
        if owner.shape != value.shape or (value.layout == torch.strided and owner.stride() != value.stride()):
            with torch._C._DisableTorchDispatch():
                owner.data = Placed(value)
        return owner


def as_index(part):
    """A list or an array as a tensor on the host."""
    if isinstance(part, list | range | np.ndarray):
        return torch.as_tensor(part) if len(part) else torch.zeros(np.shape(part), dtype=torch.long)
    return part


class Constructors(TorchFunctionMode):
    """Torch drops the data that it is asked to put on ``meta``, so they go by way of the host."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = options or {}
        if function is torch.sparse_csr_tensor and options.get("device") == LABEL:
            parts = [part.payload if isinstance(part, Placed) else part for part in arguments]
            return Placed(function(*parts, **options | {"device": tensors.CPU}))
        if function in (torch.tensor, torch.as_tensor) and options.get("device") == LABEL:
            if not isinstance(arguments[0], torch.Tensor):
                return function(*arguments, **options | {"device": tensors.CPU}).to(LABEL)
        elif function is torch.Tensor.new_tensor and isinstance(arguments[0], Placed):
            return torch.tensor(arguments[1], dtype=options.get("dtype", arguments[0].dtype)).to(LABEL)
        elif function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(arguments[0], Placed):
            own, index, *values = arguments
            index = tuple(map(as_index, index if isinstance(index, tuple) else [index]))
            if values and not isinstance(values[0], torch.Tensor):
                values = [torch.tensor(values[0], dtype=own.dtype).to(LABEL)]
            return function(own, index, *values)
        return function(*arguments, **options)


class HostGenerator(torch.Generator):
    """For any device."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        pass


class SecondDevice(contextlib.ExitStack):
    """Entering gives its `Operations`."""

    def __enter__(self):
        super().__enter__()
        for module in pkgutil.walk_packages(spatialpyro.__path__, "spatialpyro."):
            importlib.import_module(module.name)
        resolve = tensors.resolve_device
        patches = [
            (module, "resolve_device", lambda name: LABEL if str(name) in ("cuda", "meta") else resolve(name))
            for module in list(sys.modules.values())
            if getattr(module, "__name__", "").startswith("spatialpyro")
            and vars(module).get("resolve_device") is resolve
        ]
        patches += [
            (torch, "Generator", HostGenerator),
            (torch.cuda, "mem_get_info", lambda device: (2**36, 2**36)),
            (torch.cuda, "memory_reserved", lambda device: 0),
            (torch.cuda, "memory_allocated", lambda device: 0),
            # A subclass's views cannot be made in inference mode.
            (torch.inference_mode, "__enter__", lambda mode: setattr(mode, "outer", torch.set_grad_enabled(False))),
            (torch.inference_mode, "__exit__", lambda mode, *_: mode.outer.__exit__(None, None, None)),
        ]
        for owner, name, replacement in patches:
            self.enter_context(mock.patch.object(owner, name, replacement))
        self.enter_context(Constructors())
        return self.enter_context(Operations())
