"""A layer whose data is fixed, for deployment."""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._support.conversion import as_tensor
from .._support.parts import substitute, tensors_in
from .._support.precision import is_inexact
from .._support.torch_internals import edit_count
from .._support.tracing import readable, traced, values_hidden
from ..linalg.cache import Marked, Record
from .learned_qp import LearnedQP

_AS_THEY_ARE = Tensor, int, float, type(None)
_MOST_RECORDS = 32
"""Each number that is given as an input has its own."""


class Frozen(nn.Module):
    """A copy of a module of fixed depth, told that its parameters and buffers do not change.

    The first call checks and factorises as usual. Later calls factorise none of that data and
    read nothing from the device, so they can be captured in a CUDA graph or exported to ONNX. A
    layer that decomposes its input, as `RobustPCA` does, would wait for a GPU and is refused there.
    Gradients still reach the input. After `.to()` or loading, the next call is a first again.

    Args:
        layer: A layer given `iterations=`, a network, or any module built of those. The
            matrices that it factorises must not depend on its input.

    Example:
        >>> frozen = ta.nn.Frozen(ta.nn.Lasso(torch.eye(2), weight=1.0, iterations=30))
        >>> frozen(torch.tensor([3.0, 0.5])).round(decimals=3)
        tensor([2., 0.])
    """

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        if not isinstance(layer, nn.Module):
            raise TypeError(f"layer must be an nn.Module; got {type(layer).__name__}")
        with torch.inference_mode(False):
            self.layer = copy.deepcopy(layer).requires_grad_(False).eval()
        for module in self.layer.modules():
            if isinstance(module, LearnedQP):
                module.iterations = module.iterations or module.depth
        self._records: dict[Any, Record] = {}
        self._edits: list[tuple[int, int]] = []

    def forward(self, *inputs: Any, iterations: int | None = None, residual: bool = False) -> Any:
        """The options are for a layer that takes them in each call, as `LearnedQP` does."""
        options = {} if iterations is None else {"iterations": iterations}
        options.update({"residual": True} if residual else {})
        if torch.compiler.is_dynamo_compiling():
            return self.layer(*inputs, **options)
        inputs = tuple(x if isinstance(x, _AS_THEY_ARE) else as_tensor(x, "input") for x in inputs)
        kind = *((x.dtype, x.device) if isinstance(x, Tensor) else x for x in inputs), residual
        if not traced():  # A tracer has put stand-ins into the layer.
            # Counters, unlike values, are on the host.
            edits = [(id(t), edit_count(t)) for t in tensors_in(self.layer)]
            if edits != self._edits:
                self._records, self._edits = {}, edits
        if kind not in self._records and all(map(readable, tensors_in(inputs))):
            newest = list(self._records.items())[-_MOST_RECORDS:]
            self._records = dict(newest) | {kind: self._recorded(inputs, options)}
        with self._records.get(kind, Record()).playing(), values_hidden():
            return self.layer(*inputs, **options)

    def _recorded(self, inputs: tuple[Any, ...], options: dict[str, Any]) -> Record:
        probe, record = Record(), Record()
        with torch.inference_mode(False):
            tensors = tensors_in(inputs)
            copies = [x.detach().clone() for x in tensors]
            marked = [
                x.requires_grad_() if is_inexact(x) else x.as_subclass(Marked) for x in copies
            ]
            with torch.enable_grad(), probe.playing():
                self.layer(*substitute(inputs, tensors, marked), **options)
            if probe.saw_tracked:
                raise ValueError(
                    "this module factorises a matrix that depends on its input, so it cannot be "
                    "frozen. Give the matrix to the layer's constructor."
                )
            with torch.no_grad(), record.playing(), values_hidden():
                self.layer(*substitute(inputs, tensors, copies), **options)
        if record.decomposes and not tensors[0].is_cpu:
            raise ValueError(
                "this module decomposes a matrix for each sample in each call, which waits for the "
                "GPU, so it cannot be frozen there. Call the module itself."
            )
        return record

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        self._records = {}
        super()._apply(*arguments, **options)
        return self

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._records = {}
        super()._load_from_state_dict(*arguments)
