"""A step's parameters: checked against their range if given, kept inside it if learned.

Each is declared once, as a class attribute. `torch.nn.utils.parametrize` does not serve here:
a parametrised module cannot be pickled, and one parametrisation cannot see another's value.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from .._support.conversion import as_data, as_scalar
from .._support.precision import cast, epsilon
from .._support.tensors import Scalar, reflect, shape_of
from .._support.tracing import readable
from ..linalg.products import matmul

Range: TypeAlias = tuple[Any, Any, str]

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2

_LARGEST_LOG = 30.0
_KNEE = 0.01
"""A value that may be zero is learned linearly below this, and by its logarithm above."""
_MARGIN = 1e-5
"""The share of an interval that a learned value keeps clear of an open end."""
_LEAST_MARGIN = 2.5e-7
"""The same in absolute terms, so that the value is still inside after rounding to float32."""
_EIGENVALUE_FLOOR = 1e-6
"""As a share of the trace; float32 cannot tell a smaller eigenvalue from zero."""
_FORMS = (
    "a real number",
    "a real number, or a vector with one for each row of the constraint",
    "a real number, a vector (its diagonal) or a square matrix",
)


def is_per_sample(value: Any) -> bool:
    """Whether a penalty has batch dimensions, and then the size 1 in place of the variable's."""
    return len(shape := shape_of(value)) >= 2 and shape[-1] == 1


def _is_matrix(value: Tensor) -> bool:
    return value.ndim == 2 and value.shape[0] == value.shape[1]


def _to_unit(raw: Tensor) -> Tensor:
    """A triangle wave into [0, 1]. Unlike a sigmoid it reaches the ends and never flattens."""
    return reflect(torch.remainder(raw / math.pi + 1.5, 2) - 1)


def _from_unit(position: Tensor) -> Tensor:
    return (position.clamp(0, 1) - 0.5) * math.pi


def _exp(raw: Tensor, limit: float = _LARGEST_LOG) -> Tensor:
    return raw.clamp(-limit, limit).exp()


class Ranged:
    """A descriptor. A fixed value lives in `fixed_<name>`, a learned one in `raw_<name>`."""

    _most_dimensions = 0
    _per_sample = False
    _optional = False
    """Whether None is allowed, for a value that the step derives from the problem."""
    _learnable = True
    _lifted = True
    """Whether `strict=False` also frees the learned value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name, self._raw_name, self._fixed_name = name, f"raw_{name}", f"fixed_{name}"

    def __get__(self, step: Any, owner: type | None = None) -> Any:
        if step is None:
            return self
        if self._name not in step.learn:
            return getattr(step, self._fixed_name)
        raw = getattr(step, self._raw_name)
        raw = cast(raw, raw.dtype)
        if step.strict or not self._lifted:
            return self._constrain(step, raw)
        return (raw + raw.mT) / 2 if raw.ndim == 2 else raw

    def _convert(self, value: Any) -> Scalar | None:
        """A value as the user gave it, checked for its form."""
        if value is None and self._optional:
            return None
        value = as_scalar(value, self._name)
        if isinstance(value, Tensor):
            square = value.ndim < 2 or _is_matrix(value)
            fits = value.ndim <= self._most_dimensions and square and value.numel()
            if not (fits or (self._per_sample and is_per_sample(value))) or value.is_complex():
                forms = _FORMS[self._most_dimensions]
                forms += ", or one for each sample with shape (..., 1)" * self._per_sample
                raise ValueError(f"{self._name} must be {forms}; got shape {tuple(value.shape)}")
            value = value if value.is_floating_point() else value.double()
        return value

    def _check(self, step: Any, value: Tensor, values: dict[str, Any]) -> None:
        """Raise unless `value` is in range, given all the step's `values`."""
        raise NotImplementedError

    def _constrain(self, step: Any, raw: Tensor) -> Tensor:
        raise NotImplementedError

    def _release(self, step: Any, value: Tensor) -> Tensor:
        """The inverse of `_constrain`."""
        raise NotImplementedError

    def _anchors(self, step: Any) -> dict[str, str]:
        """The step's attributes that the raw value is relative to, by their state-dict keys."""
        return {}

    def _store(self, step: Any, values: dict[str, Any]) -> None:
        """Keep this parameter's entry of `values` on the step, fixed or learned."""
        value = values[self._name]
        if self._name not in step.learn:
            if hasattr(step, self._fixed_name):
                delattr(step, self._fixed_name)
            if isinstance(value, Tensor):
                step.register_buffer(
                    self._fixed_name,
                    value.detach().clone() if isinstance(value, nn.Parameter) else value,
                )
            else:
                setattr(step, self._fixed_name, value)
            return
        # A Python number is a float64, and its parameter stays one, so that it starts exactly.
        start = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)
        with torch.no_grad():
            raw = start.double()
            raw = self._release(step, raw) if step.strict or not self._lifted else raw
            if hasattr(step, self._raw_name):
                getattr(step, self._raw_name).copy_(raw)
            else:
                step.register_parameter(self._raw_name, nn.Parameter(raw.to(start.dtype).clone()))


class Interval(Ranged):
    """Declares a step's parameter as a number between two others.

    Args:
        low: The lower end.
        high: The upper end.
        ends: "(" or "[", then ")" or "]".
    """

    def __init__(self, low: float, high: float, ends: str = "()") -> None:
        if not low < high or ends not in ("()", "[)", "(]", "[]"):
            raise ValueError(f"low, high and ends must form an interval; got {(low, high, ends)}")
        self._range: Range = (low, high, ends)

    def _admitted(self, step: Any, values: dict[str, Any]) -> tuple[Range, str]:
        """The range of a given value, and the condition under which that is so."""
        return self._range, ""

    def _learned(self, step: Any) -> Range:
        return self._range

    def _check(self, step: Any, value: Tensor, values: dict[str, Any]) -> None:
        (low, high, ends), condition = self._admitted(step, values)
        number, rounding = float(value), 8 * epsilon(value)
        above = number > low if ends[0] == "(" else number >= low - rounding * abs(low)
        below = number < high if ends[1] == ")" else number <= high + rounding * abs(high)
        if not (above and below):
            raise ValueError(
                f"{self._name} must lie in {ends[0]}{low:.6g}, {high:.6g}{ends[1]}{condition} for "
                f"{type(step).__name__}; got {number:.6g}. strict=False lifts the range."
            )

    def _inner_ends(self, step: Any) -> tuple[Scalar, Scalar]:
        low, high, ends = self._learned(step)
        margin = _MARGIN * (high - low) + _LEAST_MARGIN * (abs(low) + abs(high)) / 2
        return low + margin * float(ends[0] == "("), high - margin * float(ends[1] == ")")

    def _constrain(self, step: Any, raw: Tensor) -> Tensor:
        low, high = self._inner_ends(step)
        return low + (high - low) * _to_unit(raw)

    def _release(self, step: Any, value: Tensor) -> Tensor:
        low, high = self._inner_ends(step)
        return _from_unit((value - low) / (high - low))


class Unlearned(Interval):
    """A number that no gradient would reach."""

    _learnable = False


class Coupled(Interval):
    """A number whose interval narrows, to `narrowed(value)`, once `partner` has a value.

    Of two that are both learned, the one declared first moves freely and the second follows.
    """

    def __init__(
        self, low: float, high: float, partner: str, narrowed: Callable[[Any], Range]
    ) -> None:
        super().__init__(low, high)
        self._partner, self._narrowed = partner, narrowed

    def _follows(self, step: Any) -> bool:
        return bool(step._declared.index(self._partner) < step._declared.index(self._name))

    def _anchors(self, step: Any) -> dict[str, str]:
        partly = self._name in step.learn and self._partner not in step.learn
        return {f"fixed_{self._partner}": f"fixed_{self._partner}"} if partly else {}

    def _admitted(self, step: Any, values: dict[str, Any]) -> tuple[Range, str]:
        if not self._follows(step):
            return self._range, ""
        partner = float(values[self._partner])
        return self._narrowed(partner), f" when {self._partner} = {partner:.6g}"

    def _learned(self, step: Any) -> Range:
        if self._follows(step) or self._partner not in step.learn:
            return self._narrowed(getattr(step, self._partner))
        return self._range


def as_number(value: Any, name: str) -> Any:
    """A parameter's plain value, to derive another's default from. None stays None."""
    value = None if value is None else as_scalar(value, name)
    if not isinstance(value, Tensor):
        return value
    if value.ndim:
        raise ValueError(f"{name} must be a real number; got shape {tuple(value.shape)}")
    return value.item() if readable(value) else value


def smaller(first: Any, second: Any) -> Any:
    """`min` for numbers and tensors alike."""
    return (first + second - abs(first - second)) / 2


class Positive(Ranged):
    """Declares a step's parameter as a positive number. It is learned as its logarithm."""

    _zero = False
    _lifted = False

    def _check(self, step: Any, value: Tensor, values: dict[str, Any]) -> None:
        spectrum, rounding = value, 0.0
        if _is_matrix(value):
            spectrum = eigenvalues(value, self._name)
            rounding = epsilon(value) * float(spectrum.abs().max())
        least = float(spectrum.min())
        if not (least >= -8 * rounding if self._zero else least > rounding):
            if value.ndim == 0 or self._most_dimensions < 2 or is_per_sample(value):
                wanted = "lie in [0, inf)" if self._zero else "be positive, in (0, inf)"
                raise ValueError(f"{self._name} must {wanted}; got {least:.6g}")
            raise ValueError(
                f"{self._name} must be positive definite{' or semidefinite' * self._zero}, but its "
                f"least eigenvalue is {least:.3g}. Add a multiple of the identity."
            )

    def _constrain(self, step: Any, raw: Tensor) -> Tensor:
        if not _is_matrix(raw):
            return _KNEE * reflect(raw).clamp(max=_LARGEST_LOG).expm1() if self._zero else _exp(raw)
        # Rows of a Cholesky factor: the diagonal sets their scale, the rest is relative to it.
        identity = torch.eye(len(raw), dtype=raw.dtype, device=raw.device)
        scale = _exp(raw.diagonal(), _LARGEST_LOG / 2)
        factor = scale[:, None] * (identity + raw.tril(-1) / math.sqrt(len(raw)))
        product = matmul(factor, factor.mT)
        floor = _EIGENVALUE_FLOOR * product.diagonal().sum()
        return (product + product.mT) / 2 + floor * identity

    def _release(self, step: Any, value: Tensor) -> Tensor:
        if not _is_matrix(value):
            if not self._zero and readable(value) and (value <= 0).any():
                raise ValueError(f"{self._name} must start positive to be learned")
            return (value / _KNEE).log1p() if self._zero else value.log()
        floor = _EIGENVALUE_FLOOR * value.trace() / (1 + _EIGENVALUE_FLOOR * len(value))
        spectrum, basis = torch.linalg.eigh(value)
        spectrum = (spectrum - floor).clamp(min=floor / 1000 + math.exp(-_LARGEST_LOG))
        factor = torch.linalg.cholesky((basis * spectrum) @ basis.mT)
        scale = factor.diagonal()
        raw: Tensor = (factor / scale[:, None]).tril(-1) * math.sqrt(len(value))
        return raw + scale.log().diag()


class ForEachRow(Positive):
    """A penalty: one number, one for each row of the constraint, or one for each sample.

    The vector is the penalty 1 on a constraint whose rows are scaled by its square roots, so
    whatever holds for every beta and every constraint still holds.
    """

    _most_dimensions = 1
    _per_sample = True


class ForEachSample(Positive):
    """A penalty: one number, or one for each sample."""

    _per_sample = True


class Definite(Positive):
    """A positive definite matrix, given as a number, its diagonal or in full.

    Args:
        zero: Allow zero eigenvalues.
        optional: Allow None.
    """

    _most_dimensions = 2
    _lifted = True

    def __init__(self, zero: bool = False, optional: bool = False) -> None:
        self._zero, self._optional = zero, optional


class MatrixPenalty(Definite):
    """A penalty that may also be a matrix. A learned one stays definite under `strict=False`."""

    _lifted = False
    _per_sample = True


class Below(Ranged):
    """A matrix D with 0 ≺ D ≺ the step's `ceiling`."""

    _most_dimensions = 2
    _MARGIN = 1e-4

    def _check(self, step: Any, value: Tensor, values: dict[str, Any]) -> None:
        least = float(eigenvalues(value, self._name).min())
        room = float(eigenvalues(value.new_tensor(step.ceiling) - value, self._name).min())
        if least <= 0 or room <= 0:
            culprit = self._name if least <= 0 else f"Qᵀ + Q − {self._name}"
            raise ValueError(
                f"{self._name} must satisfy 0 ≺ {self._name} ≺ Qᵀ + Q, but {culprit} is not "
                f"positive definite: its least eigenvalue is {min(least, room):.3g}. "
                "strict=False lifts the range."
            )

    def _constrain(self, step: Any, raw: Tensor) -> Tensor:
        # S = I/2 + T/2, where T = 2X(I + X²)⁻¹ has eigenvalues in [−1, 1] for any symmetric X.
        identity = torch.eye(len(raw), dtype=torch.float64, device=raw.device)
        symmetric = (raw + raw.mT).double() / 4
        half = torch.linalg.solve_ex(identity + symmetric @ symmetric, symmetric).result
        root = torch.tensor(step.ceiling_root, dtype=torch.float64, device=raw.device)
        D: Tensor = root @ (identity / 2 + (1 - 2 * self._MARGIN) * half) @ root.mT
        return ((D + D.mT) / 2).to(raw.dtype)

    def _release(self, step: Any, value: Tensor) -> Tensor:
        inverse = torch.linalg.inv(value.new_tensor(step.ceiling_root))
        spectrum, basis = torch.linalg.eigh(inverse @ value @ inverse.mT)
        half = ((spectrum - 0.5) / (1 - 2 * self._MARGIN)).clamp(-0.49999, 0.49999)
        return (basis * (4 * half / (1 + (1 - 4 * half**2).sqrt()))) @ basis.mT


def eigenvalues(matrix: Tensor, name: str) -> Tensor:
    if (matrix - matrix.mT).abs().max() > 1e-5 * matrix.abs().max():
        raise ValueError(f"{name} must be symmetric and positive definite; it is not symmetric")
    return torch.linalg.eigvalsh(matrix.double())


def check_all(step: Any, values: dict[str, Any]) -> None:
    """Check the values of a step's parameters, in the order of their declaration."""
    tensors = {name: as_data(v, name).detach() for name, v in values.items() if v is not None}
    if not all(readable(tensor) for tensor in tensors.values()):
        return
    for name, tensor in tensors.items():
        if step.strict and (tensor.ndim == 0 or tensor.isfinite().all()):
            getattr(type(step), name)._check(step, tensor, tensors)
        if not tensor.isfinite().all():
            raise ValueError(f"{name} must be finite; got {values[name]}")
