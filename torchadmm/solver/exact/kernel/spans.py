"""Inside the kernel an array is a *span*: an address and a shape, and nothing else.

numba's own arrays carry strides and a reference count, and accept negative indices. That doubles
the time to compile, and slows short loops. A span has `len` and integer indices, which
NUMBA_BOUNDSCHECK=1 checks. With NUMBA_DISABLE_JIT=1 all of this runs on NumPy's arrays.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

from ...._support.tensors import Array

T = TypeVar("T")


def spans(tree: T) -> T:
    """With a span for each contiguous array in these tuples. The caller must keep those alive."""
    return tree


def of_sample(tree: Any, sample: int) -> Any:
    """With each span's row for this sample, or its only row if all samples share that."""
    if isinstance(tree, np.ndarray):
        return tree[min(sample, len(tree) - 1)]
    if not isinstance(tree, tuple):
        return tree
    return getattr(tree, "_make", tuple)(of_sample(item, sample) for item in tree)


def part(vector: Array, start: int, stop: int) -> Array:
    return vector[start:stop]


class _Span(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"span({dtype}, {ndim})")

    def indexed(self, count: int) -> Any:
        return self.dtype if count == self.ndim else _Span(self.dtype, self.ndim - count)


@register_model(_Span)
class _Model(models.StructModel):
    def __init__(self, manager: Any, span: _Span) -> None:
        sizes = [(f"size{k}", types.intp) for k in range(span.ndim)]
        super().__init__(manager, span, [("address", types.CPointer(span.dtype)), *sizes])


def _mapped_type(kind: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = [_mapped_type(item, change) for item in kind]
        return types.BaseTuple.from_types(items, getattr(kind, "instance_class", None))
    return change(kind) if isinstance(kind, (types.Array, _Span)) else kind


def _mapped(context: Any, builder: Any, kind: Any, result: Any, value: Any, change: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        triples = zip(kind, result, cgutils.unpack_tuple(builder, value), strict=True)
        items = [_mapped(context, builder, old, new, item, change) for old, new, item in triples]
        return context.make_tuple(builder, result, items)
    return change(kind, value) if isinstance(kind, (types.Array, _Span)) else value


def _indices(index: Any) -> int:
    return len(index) if isinstance(index, types.BaseTuple) else 1


def _typed(function: Any, typer: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: typer)


_typed(spans, lambda tree: _mapped_type(tree, lambda array: _Span(array.dtype, array.ndim)))
_typed(of_sample, lambda tree, sample: _mapped_type(tree, lambda span: span.indexed(1)))
_typed(part, lambda vector, start, stop: vector)
_typed(len, lambda span: types.intp if isinstance(span, _Span) else None)
_typed(operator.getitem, lambda a, i: a.indexed(_indices(i)) if isinstance(a, _Span) else None)
_typed(operator.setitem, lambda a, i, value: types.none if isinstance(a, _Span) else None)


def _select(context: Any, builder: Any, kind: _Span, span: Any, indices: list[Any]) -> list[Any]:
    """The address and the sizes of what these leading indices select."""
    address, *sizes = cgutils.unpack_tuple(builder, span, 1 + kind.ndim)
    for index in indices:
        size, *sizes = sizes
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, index, size)
        for inner in sizes:
            index = builder.mul(index, inner)
        address = builder.gep(address, [index], inbounds=True)
    return [address, *sizes]


def _loaded(builder: Any, selected: list[Any]) -> Any:
    return cgutils.pack_struct(builder, selected) if selected[1:] else builder.load(selected[0])


def _unpacked(context: Any, builder: Any, kind: Any, index: Any) -> list[Any]:
    if not isinstance(kind, types.BaseTuple):
        return [context.cast(builder, index, kind, types.intp)]
    pairs = zip(cgutils.unpack_tuple(builder, index), kind, strict=True)
    return [context.cast(builder, *pair, types.intp) for pair in pairs]


@lower_builtin(spans, types.Any)
def _spans(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    def change(kind: Any, value: Any) -> Any:
        assert kind.layout == "C"
        array = context.make_array(kind)(context, builder, value)
        return _loaded(builder, [array.data, *cgutils.unpack_tuple(builder, array.shape)])

    (kind,), (tree,) = signature.args, arguments
    return _mapped(context, builder, kind, signature.return_type, tree, change)


@lower_builtin(of_sample, types.Any, types.Integer)
def _of_sample(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    tree, sample = arguments

    def change(kind: _Span, span: Any) -> Any:
        own = builder.icmp_signed("<", sample, builder.extract_value(span, 1))
        index = builder.select(own, sample, sample.type(0))
        return _loaded(builder, _select(context, builder, kind, span, [index]))

    return _mapped(context, builder, signature.args[0], signature.return_type, tree, change)


@lower_builtin(part, _Span, types.Integer, types.Integer)
def _part(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector, start, stop = arguments
    address, size = cgutils.unpack_tuple(builder, vector, 2)
    for end in (start, stop) if context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, end, builder.add(size, size.type(1)))
    return _loaded(builder, [builder.gep(address, [start]), builder.sub(stop, start)])


@lower_builtin(len, _Span)
def _len(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


@lower_builtin(operator.getitem, _Span, types.Any)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    indices = _unpacked(context, builder, signature.args[1], arguments[1])
    return _loaded(builder, _select(context, builder, signature.args[0], arguments[0], indices))


@lower_builtin(operator.setitem, _Span, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (kind, index_kind, value_kind), (span, index, value) = signature.args, arguments
    indices = _unpacked(context, builder, index_kind, index)
    (address,) = _select(context, builder, kind, span, indices)
    builder.store(context.cast(builder, value, value_kind, kind.dtype), address)
    return context.get_dummy_value()
