"""What functions, operators and problems share: they are light values that refer to tensors."""

import dataclasses
import inspect
import types
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn

from .conversion import as_weight
from .precision import cast, is_inexact, real_dtype, tiny
from .tensors import Scalar, Shape, reflect
from .tracing import is_found

T = TypeVar("T")
_P = TypeVar("_P", bound="Part")

_LEAVES = (int, float, bool, str)
_SHAPES = ("shape", "in_shape", "out_shape", "layout")


@dataclasses.dataclass(frozen=True)
class Data:
    """Declares an attribute as a tensor that may differ from sample to sample.

    Args:
        ndim: How many trailing dimensions one sample takes, or a function of the owner that tells.
            None if it broadcasts against the variable.
        decides: Whether it has a say in the precision of the problem.
        grouped: Whether it counts groups of entries, so that its owner must check its size.
    """

    ndim: int | Callable[[Any], int | None] | None = None
    decides: bool = True
    grouped: bool = False

    def in_range(self, raw: Tensor) -> Tensor:
        """The value that a stored tensor stands for."""
        return raw


@dataclasses.dataclass(frozen=True)
class Weight(Data):
    """Declares an attribute as nonnegative, or greater than `above`, and following the data.

    It may also be `at_most` some value. Training may take the stored tensor past a bound; it then
    acts by its distance from it.
    """

    decides: bool = False
    above: float | None = None
    at_most: float | None = None

    def checked(self, value: Any, name: str) -> Scalar:
        """What a constructor should store."""
        weight = as_weight(value, name, above=self.above)
        if self.at_most is not None and is_found(weight > self.at_most):
            raise ValueError(f"{name} must lie in [0, {self.at_most:g}]; got {describe(weight)}")
        return weight

    def in_range(self, raw: Tensor) -> Tensor:
        if not is_inexact(raw):
            return raw
        if self.at_most is not None:
            size = reflect(raw)
            return torch.where(size > self.at_most, (2 * self.at_most - size).relu(), size)
        if self.above is None:
            return reflect(raw)
        value = self.above + reflect(raw - self.above)
        return value.clamp(min=self.above * (1 + 1e-6) + tiny(raw))


class Part:
    """Subclass with `declares={name: Data(...)}` to say that those are all the tensors it uses.

    Attributes:
        real_input: Whether it takes only real variables.
    """

    _declared: ClassVar[dict[str, Data]] = {}
    _self_contained: ClassVar[bool] = False
    _is_module: ClassVar[bool] = False
    """Whether it is an `nn.Module` too, as a user's class may be."""
    real_input: bool = False
    _makes_complex: bool = False
    """Whether it makes the problem complex without holding complex data."""
    # NumPy must leave `array * part` to the part.
    __array_ufunc__ = None

    def __init_subclass__(cls, declares: dict[str, Data] | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._declared = {**cls._declared, **(declares or {})}
        cls._self_contained, cls._is_module = declares is not None, issubclass(cls, nn.Module)

    def _prepared_for(self, example: Tensor) -> Self:
        """This part for one run: at the precision and on the device of `example`.

        Override it to compute once what every iteration needs, and keep that on a copy.
        """
        if self._is_module:
            return _prepared(self, example)
        changes = {}
        for name, value in members(self):
            if name in self._declared and isinstance(value, Tensor):
                new = self._declared[name].in_range(cast(value, example.dtype, example.device))
            else:
                new = _prepared(value, example)
            if _differs(new, value):
                changes[name] = new
        return replace(self, **changes) if changes else self

    def _shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        """The shape of the variable of an inner part, where this part's has `shape`."""
        return shape

    def __repr__(self) -> str:
        if isinstance(self, nn.Module):
            return nn.Module.__repr__(self)
        names = [name for name in inspect.signature(type(self)).parameters if hasattr(self, name)]
        values = [(name, getattr(self, name)) for name in names]
        shown = ", ".join(
            f"{name}={describe(value)}"
            for name, value in values
            # An argument may share its name with one of the part's own methods.
            if value is not None and getattr(value, "__self__", None) is not self
        )
        return f"{type(self).__name__}({shown})"


def _prepared(value: Any, example: Tensor) -> Any:
    if isinstance(value, Tensor):
        if is_inexact(value):
            return cast(value, example.dtype, example.device)
        return value if value.device == example.device else value.to(example.device)
    if isinstance(value, (nn.Module, types.MethodType)):
        old = tensors_in(value)
        new = [_prepared(tensor, example) for tensor in old]
        return value if same_objects(old, new) else substitute(value, old, new)
    if isinstance(value, Part):
        return value._prepared_for(example)
    if type(value) in (tuple, list):
        items = [_prepared(item, example) for item in value]
        return value if same_objects(value, items) else type(value)(items)
    return value


def _differs(new: Any, old: Any) -> bool:
    """The compiler cannot ask whether two tuples are one."""
    return not same_objects(new, old) if type(old) in (tuple, list) else new is not old


def same_objects(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))


def own_members(cls: type, base: type) -> set[str]:
    """The names that a subclass of `base` defines, by itself or by a mixin."""
    parent = next(c for c in cls.__mro__[1:] if issubclass(c, base))
    return {name for c in set(cls.__mro__) - {*parent.__mro__, nn.Module} for name in vars(c)}


def members(part: object) -> list[tuple[str, Any]]:
    return list(part.__dict__.items())


def replace(part: T, **changes: Any) -> T:
    """A copy with other attributes, unchecked."""
    copy = object.__new__(type(part))
    vars(copy).update(vars(part), **changes)
    return copy


def recast(part: Any, kind: type[T]) -> T:
    """A copy that behaves as one of its base classes."""
    copy = object.__new__(kind)
    vars(copy).update(vars(part))
    return copy


def _children(tree: Any) -> Sequence[Any]:
    if type(tree) is tuple:
        return tree
    if isinstance(tree, nn.Module):
        own = [value for _, value in members(tree) if isinstance(value, (Tensor, Part))]
        return [*own, *tree.parameters(False), *tree.buffers(False), *tree.children()]
    if isinstance(tree, Part):
        return [value for name, value in tree.__dict__.items() if name not in _SHAPES]
    if isinstance(tree, types.MethodType):
        return [tree.__self__]
    if isinstance(tree, dict):
        return list(tree.values())
    return tree if isinstance(tree, (tuple, list)) else ()


def find(tree: Any, kind: type[T]) -> list[T]:
    """Everything of this kind in parts, modules and containers, each object once."""
    seen: list[Any] = []
    _collect(tree, (Part, nn.Module, kind), seen)
    return [item for item in seen if isinstance(item, kind)]


# Not a closure: one that calls itself is a reference cycle, which would keep the tensors alive.
def _collect(item: Any, kinds: tuple[type, ...], seen: list[Any]) -> None:
    if isinstance(item, kinds):
        for known in seen:
            if item is known:
                return
        seen.append(item)
    for child in () if isinstance(item, Tensor) else _children(item):
        if child is not None and type(child) not in _LEAVES:
            _collect(child, kinds, seen)


def tensors_in(tree: Any) -> list[Tensor]:
    return find(tree, Tensor)


def is_self_contained(tree: Any) -> bool:
    """Whether `tensors_in` is sure to find all that it depends on."""
    return all(part._self_contained for part in find(tree, Part))


def substitute(tree: T, old: Sequence[Any], new: Sequence[Any]) -> T:
    """`tree` with each of `old` replaced. What holds none of them is shared, not copied."""
    done = [(a, b) for a, b in zip(old, new, strict=True) if a is not b]
    return _substituted(tree, done) if done else tree


def _substituted(item: Any, done: list[tuple[Any, Any]]) -> Any:
    if item is None or isinstance(item, (int, float, str)):
        return item
    for known, replacement in done:
        if item is known:
            return replacement
    if isinstance(item, (Part, nn.Module)):
        done.append((item, item))  # It may hold itself.
        place = len(done) - 1
        changes = {k: v for k, old in members(item) if (v := _substituted(old, done)) is not old}
        done[place] = (item, replace(item, **changes) if changes else item)
        return done[place][1]
    items = [_substituted(child, done) for child in _children(item)]
    if same_objects(_children(item), items):
        return item
    if isinstance(item, types.MethodType):
        return types.MethodType(item.__func__, items[0])
    if isinstance(item, dict):
        return type(item)(zip(item, items, strict=True))
    return type(item)(*items) if hasattr(item, "_fields") else type(item)(items)


def map_samples(
    part: _P, shape: Shape, change: Callable[[Tensor, str, int | None, Shape], Tensor]
) -> _P:
    """Apply `change(tensor, label, ndim, shape)` to all declared data of a variable's part.

    Data that counts groups has sizes of its own, and gets an empty shape.
    """
    changes = {}
    for name, value in members(part):
        new = value
        if isinstance(value, Tensor) and name in part._declared:
            ndim = part._declared[name].ndim
            ndim = ndim(part) if callable(ndim) else ndim
            # Dimensions that the part does not know of, such as coils, belong to the sample too.
            own = getattr(part, "in_shape", None) or getattr(part, "shape", None) or shape
            ndim = None if ndim is None else ndim + len(shape) - len(own)
            ndim, sizes = (len(shape), ()) if part._declared[name].grouped else (ndim, shape)
            new = change(value, f"{name} of {type(part).__name__}", ndim, sizes)
        elif isinstance(value, Part):
            new = map_samples(value, part._shape_for(name, 0, shape), change)
        elif isinstance(value, tuple) and value and isinstance(value[0], Part):
            items = [
                map_samples(v, part._shape_for(name, k, shape), change) for k, v in enumerate(value)
            ]
            new = value if same_objects(value, items) else tuple(items)
        if _differs(new, value):
            changes[name] = new
    return replace(part, **changes) if changes else part


def precision_of(tree: Any, *others: Tensor) -> tuple[torch.dtype, torch.device]:
    """The real dtype and the device to compute in. Data decides; else `others`, then weights."""
    data = [value for value in _data_of(find(tree, Part)) if value.ndim]
    tensors = [*data, *others, *tensors_in(tree)]
    dtype = real_dtype(torch.int64)
    for voters in (tensors, list(others), data):
        votes = [real_dtype(voter.dtype) for voter in voters if is_inexact(voter)]
        if votes:
            dtype = torch.float64 if torch.float64 in votes else torch.float32
    devices = [tensor.device for tensor in tensors] or [torch.empty(0).device]
    return dtype, ([device for device in devices if device.type != "cpu"] or devices)[0]


def is_complex(tree: Any) -> bool:
    parts = find(tree, Part)
    return any(part._makes_complex for part in parts) or any(
        t.is_complex() for t in _data_of(parts)
    )


def _data_of(parts: list[Part]) -> list[Tensor]:
    return [
        value
        for part in parts
        for name, value in members(part)
        if isinstance(value, Tensor)
        and (part._declared[name].decides if name in part._declared else not name.startswith("_"))
    ]


def describe(value: Any) -> str:
    if isinstance(value, Tensor):
        if value.ndim == 0 and not value.is_meta:
            return f"{value.item():.6g}"
        return f"<{' × '.join(map(str, value.shape))} tensor>"
    if inspect.isroutine(value):
        return str(value.__name__)
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def contents(trees: Sequence[Any]) -> tuple[str, list[Tensor]]:
    """What tells these parts from others: their classes and numbers, and their tensors in order."""
    parts = [part for tree in trees for part in find(tree, Part)]
    layout = [
        [type(p).__name__, *(v for _, v in members(p) if isinstance(v, float))] for p in parts
    ]
    return str(layout), [t for p in parts for _, t in members(p) if isinstance(t, Tensor)]
