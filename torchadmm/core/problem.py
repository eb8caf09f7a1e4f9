"""What is solved."""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._support.conversion import as_data, as_scalar
from .._support.parts import Data, is_complex, is_self_contained, map_samples, replace, tensors_in
from .._support.precision import cast, complex_dtype
from .._support.tensors import Shape, broadcast, is_number, total
from ..functions import Function
from ..functions.base import Composed, Sum, as_function
from ..linalg.cache import Memo
from ..operators import Operator
from ..operators.base import Product, as_operator, output_shape, simplified
from ..operators.real import Real
from ..structure import composition, is_smooth, summands, value_of
from .base_problem import BaseProblem, Layout
from .run import Run
from .state import State


class Problem(BaseProblem, declares={"b": Data(lambda problem: len(problem.layout.dual_shape))}):
    """Minimise Σ fᵢ(xᵢ) subject to Σ Aᵢxᵢ = b. Cheap to build for each batch.

    Args:
        functions: One for each block.
        operators: One for each block: a matrix, a number (that multiple of the identity) or an
            `Operator`. By default two blocks get 1 and −1, so that x − y = b.
        b: Shape (..., m); zero by default.

    Shape:
        A variable has as many dimensions as any function acts on. Leading dimensions of the data
        beyond those are batch dimensions, and they broadcast.

    Example:
        >>> problem = ta.Problem([fn.LeastSquares(torch.eye(2), [3.0, 0.5]), fn.L1(1.0)])
        >>> ta.solve(problem).y.round(decimals=3).tolist()
        [2.0, 0.0]
    """

    def __init__(
        self, functions: Sequence[Function], operators: Sequence[Any] | None = None, b: Any = None
    ) -> None:
        if not isinstance(functions, (list, tuple)) or not functions:
            raise TypeError("functions must be a list with one function for each block")
        self.functions = tuple(as_function(f, f"functions[{i}]") for i, f in enumerate(functions))
        if operators is None and len(functions) != 2:
            raise ValueError(
                f"operators must be given unless there are two blocks; got {len(functions)}. "
                "To minimise a sum, use ta.split(f + g)."
            )
        operators = (1.0, -1.0) if operators is None else operators
        if not isinstance(operators, (list, tuple)) or len(operators) != len(functions):
            raise ValueError(f"operators must be a list of {len(functions)}, one for each function")
        self.operators = tuple(as_operator(A, f"operators[{i}]") for i, A in enumerate(operators))
        b = 0.0 if b is None else as_scalar(b, "b")
        self.b = None if is_number(b, 0) else as_data(b, "b")
        self.layout, self._sized = self._find_layout(None)

    def objective(self, state: State) -> Tensor:
        """Σ fᵢ(xᵢ) for each sample; NaN if a function has no value, as a monotone map has not."""
        run = Run(self, state)
        batch = run.layout.batch
        value = run.example.real.new_zeros(batch)
        for block, x in zip(run.blocks, run.start.blocks, strict=True):
            term = value_of(block.function, x)
            value = value + (torch.nan if term is None else total(term, term.ndim - len(batch)))
        return value

    def _shape_for(self, name: str, index: int, shape: Shape) -> Shape:
        return self.layout.shapes[index]

    def _for_run(
        self, example: Tensor, start: State | None, memo: Memo
    ) -> tuple[Self, list[Tensor]]:
        layout, sized = (
            (self.layout, True) if self._sized and start is None else self._find_layout(start)
        )
        if not sized:
            raise ValueError(
                "nothing in the problem tells the size of the variable: give b, a start, or "
                "ta.operators.Identity(shape=...) as an operator"
            )
        complex_blocks = self._complex_blocks(example.is_complex())
        dtypes = [complex_dtype(example.dtype) if c else example.real.dtype for c in complex_blocks]
        shapes = (*layout.shapes, layout.dual_shape)
        examples = [example.new_empty(s, dtype=d) for s, d in zip(shapes, dtypes, strict=True)]
        functions, operators = [], []
        for i, (f, A) in enumerate(zip(self.functions, self.operators, strict=True)):
            function = functools.partial(_function_for, f, examples[i])
            operator = functools.partial(_operator_for, A, examples[i], examples[-1])
            functions.append(memo.get(("function", i), (f,), function))
            operators.append(memo.get(("operator", i), (A,), operator))
        b = None if self.b is None else cast(self.b, example.dtype, example.device)
        changes = {"functions": tuple(functions), "operators": tuple(operators), "b": b}
        return replace(self, layout=layout, _sized=True, **changes), examples

    def _complex_blocks(self, complex_start: bool) -> list[bool]:
        """Whether each block is complex, and then the multiplier.

        If one block must be real and the constraint has no complex data, all are real.
        """
        count = len(self.functions)
        if not (complex_start or is_complex(self)):
            return [False] * (count + 1)
        real = [
            f.real_input or A.real_input
            for f, A in zip(self.functions, self.operators, strict=True)
        ]
        if any(real) and not is_complex(replace(self, functions=())):
            return [False] * (count + 1)
        return [*(not flag for flag in real), True]

    def _hidden_tensors(self) -> list[Tensor]:
        """The callables' outputs at zero, in the first dtype and device that they accept."""
        if not self._sized or any(t.ndim for t in tensors_in(self)) or is_self_contained(self):
            return []
        devices = ["cpu", "cuda"] if torch.cuda.is_initialized() else ["cpu"]
        dtypes = (torch.get_default_dtype(), torch.float64)
        for device, dtype in itertools.product(devices, dtypes):
            # Anything else that is wrong with a callable shows again in the first iteration.
            with contextlib.suppress(RuntimeError, TypeError, ValueError), torch.no_grad():
                outputs = []
                for f, A, shape in zip(
                    self.functions, self.operators, self.layout.shapes, strict=True
                ):
                    x = torch.zeros(shape, dtype=dtype, device=device)
                    outputs += [A.apply(x), *_trials(f, x)]
                return tensors_in(outputs)
        return []

    def _find_layout(self, start: State | None) -> tuple[Layout, bool]:
        """The layout, and whether anything tells the size of the variable."""
        own = [_variable_shape(f, A) for f, A in zip(self.functions, self.operators, strict=True)]
        constraint, sized = self._constraint_shape(own, start)
        layout = self._widened(Layout(tuple(shape or constraint for shape in own), constraint, ()))
        constraint = layout.dual_shape
        if self.b is not None and self.b.ndim and self.b.shape[-len(constraint) :] != constraint:
            raise ValueError(f"b must end in shape {constraint}; got {tuple(self.b.shape)}")
        for i, (f, A, shape) in enumerate(
            zip(self.functions, self.operators, layout.shapes, strict=True)
        ):
            if f.shape and shape[-len(f.shape) :] != f.shape:
                raise ValueError(
                    f"functions[{i}] = {f!r} takes a variable of shape {f.shape}, but "
                    f"operators[{i}] = {A!r} and the constraint make it {shape}"
                )
        for label, data, ndim, shape in _data_of(replace(self, layout=layout), constraint):
            if ndim is None and broadcast(data[-len(shape) :], shape) != shape:
                raise ValueError(
                    f"{label} has shape {data}, which does not broadcast against a variable of "
                    f"shape {shape}. One value for each sample has shape "
                    f"(batch{', 1' * len(shape)})."
                )
            layout = layout.widened(
                label, data[: max(len(data) - (len(shape) if ndim is None else ndim), 0)]
            )
        return layout, sized

    def _widened(self, layout: Layout) -> Layout:
        """The layout, with any further dimensions that a function acts on.

        `GroupL1(dim=-2)` beside a matrix on vectors is an example. Such dimensions pass through the
        operators. They are the last of what would be batch dimensions, so the data has their sizes.
        """
        pairs = list(zip(self.functions, layout.shapes, strict=True))
        lacking = [f.ndim - len(shape) for f, shape in pairs]
        if (count := max(lacking)) <= 0:
            return layout
        widest, own = pairs[lacking.index(count)]

        def behind(sizes: Shape) -> Layout:
            return Layout(tuple(sizes + s for s in layout.shapes), sizes + layout.dual_shape, ())

        hints = [(repr(f), f.shape[: -len(shape)]) for f, shape in pairs if f.shape]
        trial = behind((1,) * count)
        for label, data, ndim, shape in _data_of(replace(self, layout=trial), trial.dual_shape):
            narrow = (len(shape) if ndim is None else ndim) - count
            hints += [(label, data[: max(len(data) - narrow, 0)][-count:])] if shape else []
        sizes: Shape = ()
        for label, hint in hints:
            if (joint := broadcast(sizes, hint)) is None:
                raise ValueError(
                    f"{widest!r} acts on {widest.ndim} dimensions, so the variable has shape "
                    f"{sizes + own}; but {label} makes it {hint + own}"
                )
            sizes = joint
        if len(sizes) < count:
            raise ValueError(
                f"{widest!r} acts on {widest.ndim} dimensions, but the rest of the problem tells "
                f"only that its variable ends in shape {sizes + own}. Give the data that many, or "
                "state the whole shape: f @ ta.operators.Identity(shape=...)."
            )
        return behind(sizes)

    def _constraint_shape(self, own: list[Shape | None], start: State | None) -> tuple[Shape, bool]:
        pairs = enumerate(zip(self.operators, own, strict=True))
        known = [(i, A, output_shape(A, shape)) for i, (A, shape) in pairs if shape is not None]
        for i, A, shape in known[1:]:
            first, B, wanted = known[0]
            if shape != wanted:
                raise ValueError(
                    f"operators[{i}] = {A!r} gives shape {shape}, but operators[{first}] = {B!r} "
                    f"gives {wanted}; all terms of the constraint must agree"
                )
        shapes = [shape for _, _, shape in known] or [f.shape for f in self.functions if f.shape]
        if shapes:
            longest = max(shapes, key=len)
            return tuple(longest), True
        # Only what broadcasts is left. Misfits are reported later, by name.
        ndim = max(f.ndim for f in self.functions)
        tensors = [
            *([] if self.b is None else [self.b]),
            *([] if start is None else start.blocks[:1]),
        ]
        hints = [tuple(t.shape) for t in tensors]
        for part in (*self.functions, *self.operators):
            hints += [data for _, data, dims, _ in _data_of(part, (1,) * ndim) if dims is None]
        joint: Shape = (1,) * ndim
        for hint in hints:
            joint = broadcast(joint, hint[-ndim:]) or joint
        return joint, any(hints)


def _variable_shape(f: Function, A: Operator) -> Shape | None:
    """What the operator takes, with any further dimensions that the function has."""
    shape = A.in_shape or getattr(A, "shape", None)
    return f.shape if shape and f.shape and f.shape[-len(shape) :] == shape else shape


def _data_of(part: Any, shape: Shape) -> list[tuple[str, Shape, int | None, Shape]]:
    """For each declared tensor: its label, its shape, its `Data.ndim` and its variable's shape."""
    found = []

    def note(tensor: Tensor, label: str, ndim: int | None, shape: Shape) -> Tensor:
        found.append((label, tuple(tensor.shape), ndim, shape))
        return tensor

    map_samples(part, shape, note)
    return found


def _function_for(f: Function, example: Tensor) -> Function:
    if not example.is_complex() and is_complex(f):
        terms = [
            g if g.real_input or not is_complex(g) else Composed(g, Real()) for g in summands(f)
        ]
        f = functools.reduce(Sum, terms)
    return f._prepared_for(example)


def _operator_for(A: Operator, example: Tensor, multiplier: Tensor) -> Operator:
    if multiplier.is_complex() and not example.is_complex():
        A = Product(A, Real())
    A = A._prepared_for(example)
    return simplified(A, example) if A._offers_matrix else A


def _trials(f: Function, x: Tensor) -> list[Any]:
    """What the callables in f make of x."""
    results = []
    for term in summands(f):
        g, A = composition(term)
        if A is not None:
            results += [A.apply(x), *_trials(g, A.apply(x))]
        elif not is_self_contained(g) and (near := g.prox_map(1.0)) is not None:
            results.append(near(x))
        elif not is_self_contained(g) and is_smooth(g):
            value = value_of(g, x)
            results.append(g.gradient(x) if value is None else value)
    return results
