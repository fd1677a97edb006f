"""One CUDA device whose arithmetic is the CPU's. Like a real one, it refuses operands from two devices.

It replaces private parts of torch for good, so it needs a process of its own. It has no cuDNN, NCCL or streams.
"""

import contextlib
import types
from dataclasses import dataclass

import torch
import torch._dynamo  # Its import inspects torch.cuda, which must still be the real one.
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

aten = torch.ops.aten
DEVICE = torch.device("cuda", 0)
# Autograd's engine would ask the real CUDA for streams, so while it runs, tensors claim to be here.
STAND_IN = torch.device("lazy", 0)
TAKE_CPU_INDICES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


@dataclass
class Card:
    capability: tuple[int, int] = (8, 0)
    starts: bool = True  # If not, the driver lists it and CUDA cannot use it.
    largest_batch: int | None = None  # A convolution of more images runs out of memory.
    uuid: str = "GPU-simulated"
    operations: int = 0
    largest_host_product: int = 0  # In multiplications.
    differentiating: bool = False


CARD = Card()


class CudaTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        with torch.inference_mode(values.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls, values.shape, device=DEVICE, dispatch_device=True, **layout
            )
        tensor.on_host = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, _types, args=(), kwargs=None):
        return execute(operation, args, kwargs or {})

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        is_weight = isinstance(self, torch.nn.Parameter)
        memo[id(self)] = torch.nn.Parameter(twin, self.requires_grad) if is_weight else twin
        return memo[id(self)]

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __repr__(self):
        return f"{self.on_host} on {DEVICE}"

    def __format__(self, specification):
        return format(self.cpu(), specification)

    def tolist(self):
        return self.cpu().tolist()


def tensors_in(values):
    if isinstance(values, list | tuple | dict):
        return [
            each for value in (values.values() if isinstance(values, dict) else values) for each in tensors_in(value)
        ]
    return [values] if isinstance(values, torch.Tensor) else []


def refuse_mixing(operation, args, kwargs):
    """CUDA allows copies, single numbers from the CPU, and the CPU's indices into its own tensors."""
    if operation.overloadpacket is aten.copy_:
        return
    operands = tensors_in([args[0], args[2:]] if operation.overloadpacket in TAKE_CPU_INDICES else [args, kwargs])
    if any(each.ndim and not isinstance(each, CudaTensor) for each in operands):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} got {DEVICE} and cpu")


def on_host(operation, args, kwargs):
    """Convolutions add up in float32, as a GPU's do. A CPU without 16-bit kernels would take minutes."""
    is_convolution = operation.overloadpacket in (aten.convolution, aten.convolution_backward)
    if not (is_convolution and args[0].dtype == args[1].dtype and args[0].element_size() == 2):
        return operation(*args, **kwargs)
    result = operation(*_pytree.tree_map_only(torch.Tensor, torch.Tensor.float, args), **kwargs)
    return _pytree.tree_map_only(torch.Tensor, lambda each: each.to(args[0].dtype), result)


def execute(operation, args, kwargs):
    if operation is torch.ops.prim.device.default:
        return STAND_IN if CARD.differentiating else DEVICE
    reads_device = any(isinstance(each, CudaTensor) for each in tensors_in([args, kwargs]))
    asked = kwargs.get("device")
    writes_device = torch.device(asked).type in (DEVICE.type, STAND_IN.type) if asked else reads_device
    if not reads_device and not writes_device:
        if operation.overloadpacket in (aten.mm, aten.addmm, aten._cdist_forward, aten._euclidean_dist):
            left, right = tensors_in(args)[-2:]
            CARD.largest_host_product = max(CARD.largest_host_product, len(left) * right.numel())
        return operation(*args, **kwargs)
    if reads_device:
        refuse_mixing(operation, args, kwargs)
    if operation.overloadpacket is aten.convolution and len(args[0]) > (CARD.largest_batch or len(args[0])):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
    CARD.operations += 1
    host_args, host_kwargs = _pytree.tree_map_only(CudaTensor, lambda each: each.on_host, (args, kwargs))
    host_kwargs = {name: "cpu" if name == "device" else value for name, value in host_kwargs.items()}
    result = on_host(operation, host_args, host_kwargs)
    if operation.overloadpacket is aten.copy_:
        return args[0]
    if writes_device:
        result = _pytree.tree_map_only(torch.Tensor, CudaTensor, result)
        if reads_device and operation._schema.returns:
            return return_and_correct_aliasing(operation, args, kwargs, result)
    return result


class Everywhere(TorchDispatchMode):
    """This also sees the operations that make a first tensor on the device."""

    def __torch_dispatch__(self, operation, _types, args=(), kwargs=None):
        composite = torch._C.DispatchKey.CompositeImplicitAutograd
        if operation.namespace == "aten" and operation.has_kernel_for_dispatch_key(composite):
            with self:  # Inference mode hands these over whole.
                return operation.decompose(*args, **(kwargs or {}))
        return execute(operation, args, kwargs or {})


def plug_in(card):
    vars(CARD).update(vars(card))
    torch.version.cuda = torch.version.cuda or "13.0"
    torch.cuda.device_count = lambda: 1
    if not card.starts:
        torch.cuda.init = refuse_to_start
        return
    pretend_to_have_a_driver()
    torch.utils.backend_registration._setup_privateuseone_for_python_backend("simulated")
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    torch._C._ensureCUDADeviceGuardSet()
    torch._C._set_only_lift_cpu_tensors(True)
    torch.autograd.set_multithreading_enabled(False)
    torch.autograd._engine_run_backward = differentiating()(torch.autograd._engine_run_backward)
    torch.backends.cudnn.enabled = False
    torch.Tensor.pin_memory = lambda tensor: tensor
    Everywhere().__enter__()


def refuse_to_start():
    raise RuntimeError("The NVIDIA driver on your system is too old (found version 12020). Please update it.")


@contextlib.contextmanager
def differentiating():
    CARD.differentiating = True
    try:
        yield
    finally:
        CARD.differentiating = False


def pretend_to_have_a_driver():
    def properties():
        major, minor = CARD.capability
        return types.SimpleNamespace(name="Simulated GPU", major=major, minor=minor, total_memory=16e9, uuid=CARD.uuid)

    answers = {
        "is_available": lambda: True,
        "is_bf16_supported": lambda: CARD.capability[0] >= 8,
        "is_current_stream_capturing": lambda: False,
        "current_device": lambda: 0,
        "get_arch_list": lambda: ["sm_75", "sm_80", "sm_90", "sm_120", "compute_120"],
        "get_device_capability": lambda: tuple(CARD.capability),
        "get_device_name": lambda: properties().name,
        "get_device_properties": properties,
        "get_rng_state_all": list,
    }
    answers |= dict.fromkeys(
        ("_lazy_init", "set_device", "synchronize", "empty_cache", "set_rng_state_all"), lambda: None
    )
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer())
