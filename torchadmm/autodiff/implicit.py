"""Derivatives of the root of an equation, by the implicit function theorem.

They are of any order and in either mode, since each is itself the root of a linear equation. Memory
does not depend on how the root was found.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeAlias

import torch
from torch import Tensor

from .._support.ambient import AMBIENT
from .._support.parts import is_self_contained, same_objects, substitute, tensors_in
from .._support.precision import cast
from .._support.rounding import full_precision
from .._support.tensors import Map, flatten, unflatten
from .._support.torch_internals import (
    one_by_one,
    refuse_nested_forward_mode,
    transforming,
    unbatched,
)
from .._support.tracing import differentiating, has_tangent, tracked
from .derivatives import adjoint_of, linearise, pushforward
from .error_control import Effect, Stage, solve_in_stages
from .promotion import promoting

Root: TypeAlias = tuple[Tensor, ...]
"""The solution, and then any by-products, which have no derivative."""

_HIDDEN = (
    "a callable or class of yours uses a tensor that the solver cannot see, such as one from a "
    "closure, and so has only first derivatives in plain autograd. Make it an attribute of your "
    "Function or Operator, or a parameter of an nn.Module that you pass as the callable."
)
_CHANGED = (
    "a callable or class of yours gives other values now than in the forward pass, so its gradient "
    "would be wrong. If a lambda uses a variable that has changed since, bind its value, as in "
    "`lambda x, c=c: ...`; if it calls a module, pass that module as the callable."
)
_TRIES = 50
_ROUNDING = 1e-5
"""The share of its terms by which a residual may differ when it is computed again."""


class Request(NamedTuple):
    """A derivative that is asked for, as it depends on the root that it is taken at.

    Attributes:
        rhs: Of the linear system.
        effect: From its solution to the gradients; None if the solution itself is wanted.
    """

    adjoint: bool
    rhs: Callable[[Root], Tensor]
    effect: Callable[[Root], Effect] | None = None


class Equation:
    """residual(x, data) = 0, for samples of `ndim` dimensions.

    `data` is any nest of parts, modules and tuples. No method may use a tensor from elsewhere.
    """

    ndim = 1
    approximate = False
    """Whether `solve` stops at a tolerance, so that derivatives need `refine`."""

    def solve(self, data: Any) -> Root:
        raise NotImplementedError

    def residual(self, root: Root, data: Any) -> Tensor:
        raise NotImplementedError

    def refine(self, root: Root, data: Any, request: Request) -> tuple[Tensor, Tensor]:
        """A root that is accurate enough for this derivative, and the linear solution there."""
        raise NotImplementedError

    def refine_in_advance(self, root: Root, data: Any) -> Tensor:
        """The same root, for derivatives that are not asked for yet."""
        return root[0]

    def solve_linear(self, root: Root, data: Any, rhs: Tensor, adjoint: bool) -> Tensor:
        """Invert the derivative of the residual in x, or its adjoint. By default with GMRES."""
        apply, batch_ndim = self.jacobian(root, data, adjoint), rhs.ndim - self.ndim

        def product(flat: Tensor) -> Tensor:
            return flatten([apply(unflatten(flat, [rhs])[0])], batch_ndim)

        stage = Stage(root[0], product, flatten([rhs], batch_ndim), lambda v: [v], inner=True)
        return unflatten(solve_in_stages(itertools.repeat(stage))[1], [rhs])[0]

    def jacobian(self, root: Root, data: Any, adjoint: bool) -> Map:
        def residual(x: Tensor) -> Tensor:
            return self.residual((x, *root[1:]), data)

        return (adjoint_of if adjoint else pushforward)(residual, root[0])


def find_root(equation: Equation, data: Any) -> Root:
    """`equation.solve(data)`, with its derivatives in whatever it depends on."""
    if not differentiating():
        return equation.solve(data)
    tensors = tensors_in(data)
    if is_self_contained(data):
        return _differentiable_root(equation, data, tensors)
    plain = [t.detach() for t in tensors]
    constant = substitute(data, tensors, plain)

    def rebuild(new: Sequence[Tensor]) -> Any:
        # After `functional_call`, a user's module has its own parameters back.
        is_intact = same_objects(tensors_in(data), tensors)
        return substitute(data, tensors, new) if is_intact else substitute(constant, plain, new)

    root = _differentiable_root(equation, data, tensors, rebuild)
    with full_precision():
        return _with_hidden_tensors(equation, root, constant)


def _differentiable_root(
    equation: Equation, data: Any, tensors: Sequence[Tensor], rebuild: Any = None
) -> Root:
    if tracked(*tensors) or transforming():
        rebuild = rebuild or functools.partial(substitute, data, tensors)
        return _Root.apply(equation, rebuild, *tensors)
    with torch.no_grad():
        return tuple(tensor.detach() for tensor in equation.solve(data))


def _with_hidden_tensors(equation: Equation, root: Root, data: Any) -> Root:
    """A user's callable may use tensors and values that are not in the data, which is detached."""
    x, fixed = root[0], tuple(t.detach() for t in root)
    residual = equation.residual(fixed, data)
    if transforming():
        if residual.requires_grad or has_tangent(unbatched(residual)):
            raise RuntimeError(_HIDDEN)
        return root

    def invert(rhs: Tensor, adjoint: bool) -> Tensor:
        return equation.solve_linear(fixed, data, cast(rhs, fixed[0].dtype), adjoint)

    if tracked(residual):
        if equation.approximate:
            # Only this graph leads to the hidden tensors, so the root cannot be refined later.
            with torch.no_grad():
                fixed = equation.refine_in_advance(fixed, data), *fixed[1:]
            residual = equation.residual(fixed, data)
        x = _Hidden.apply(invert, x, residual)
    if x.requires_grad:
        x.register_hook(_Unchanged(equation, fixed, data, residual.detach()))
    return x, *root[1:]


class _Unchanged:
    """The backward pass runs a user's callable again, so first checks that it gives the same."""

    def __init__(self, equation: Equation, root: Root, data: Any, residual: Tensor) -> None:
        self.pending, self.promoting = [(equation, root, data, residual)], AMBIENT.promoting

    def __call__(self, _: Tensor) -> None:
        if not self.pending:
            return
        equation, root, data, before = self.pending.pop()
        terms = [t for t in (root[0], *tensors_in(data)) if t.shape == before.shape]
        random_state = torch.get_rng_state()
        with torch.enable_grad(), full_precision(), promoting(self.promoting):
            now = equation.residual(root, data)
            change = (now - before).abs().nansum()
            if change <= _ROUNDING * sum(t.abs().nansum() for t in terms):
                return
            # A random callable, as with dropout, differs from call to call.
            scatter = ((equation.residual(root, data) - now).abs().nansum() for _ in range(_TRIES))
            is_steady = all(100 * each < change for each in scatter)
            if is_steady and random_state.equal(torch.get_rng_state()):
                raise RuntimeError(_CHANGED)


class _Linearised(Equation):
    """Jv = rhs or Jᴴv = rhs, where J is the derivative of another equation's residual at its root.

    Its data is that root, that equation's data, rhs, and v if it has been found already.
    """

    def __init__(self, equation: Equation, adjoint: bool) -> None:
        self.equation, self.adjoint, self.ndim = equation, adjoint, equation.ndim

    def solve(self, data: Any) -> Root:
        root, known, rhs, found = data
        if found is not None:
            return (found,)
        return (self.equation.solve_linear(root, known, rhs, self.adjoint),)

    def residual(self, root: Root, data: Any) -> Tensor:
        return self.equation.jacobian(data[0], data[1], self.adjoint)(root[0]) - data[2]

    def solve_linear(self, root: Root, data: Any, rhs: Tensor, adjoint: bool) -> Tensor:
        return self.equation.solve_linear(data[0], data[1], rhs, self.adjoint != adjoint)


class _Root(torch.autograd.Function):
    """`equation.solve` as one node of the graph, whose inputs are the tensors of the data."""

    @staticmethod
    def forward(equation: Equation, rebuild: Callable[..., Any], *tensors: Tensor) -> Root:
        return tuple(tensor.clone() for tensor in equation.solve(rebuild(tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Root) -> None:
        ctx.equation, ctx.rebuild, *tensors = inputs
        ctx.count, ctx.promoting = len(output), AMBIENT.promoting
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output, *tensors)
        ctx.save_for_forward(*output, *tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[2:]
        if gradient is None:
            return (None,) * (2 + len(wanted))
        with full_precision(), promoting(ctx.promoting):
            found = iter(one_by_one(_Derivative.saved_in(ctx, wanted).backward, gradient))
        return None, None, *(next(found) if needed else None for needed in wanted)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_nested_forward_mode()
        given = [tangent for tangent in tangents if tangent is not None]
        with full_precision(), promoting(ctx.promoting):
            derivative = _Derivative.saved_in(ctx, [t is not None for t in tangents[2:]])
            change = one_by_one(derivative.forward, *given)
        return *change, *[None] * (ctx.count - 1)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[Root, tuple[int, ...]]:
        # Each of the mapped problems stops by itself, which one vectorised loop cannot do.
        pairs = list(zip(inputs, in_dims, strict=True))
        roots = [
            _Root.apply(*(value if dim is None else value.select(dim, k) for value, dim in pairs))
            for k in range(info.batch_size)
        ]
        return tuple(map(torch.stack, zip(*roots, strict=True))), (0,) * len(roots[0])


class _Derivative(NamedTuple):
    """The derivative of a root in the `chosen` tensors. `rebuild` makes the data from all of them.

    With F the residual, `backward` is −(∂F/∂data)ᴴ(∂F/∂x)⁻ᴴg, and `forward` −(∂F/∂x)⁻¹(∂F/∂data)v.
    """

    equation: Equation
    rebuild: Callable[..., Any]
    chosen: Sequence[bool]
    root: Root
    tensors: Sequence[Tensor]

    @staticmethod
    def saved_in(ctx: Any, chosen: Sequence[bool]) -> "_Derivative":
        saved, count = ctx.saved_tensors, ctx.count
        return _Derivative(ctx.equation, ctx.rebuild, chosen, tuple(saved[:count]), saved[count:])

    def backward(self, gradient: Tensor) -> Sequence[Tensor]:
        root, solution = self._solve(True, [gradient])
        return self._pullback(root)(-solution)

    def forward(self, *tangents: Tensor) -> Sequence[Tensor]:
        return [-cast(self._solve(False, tangents)[1], self.root[0].dtype)]

    def request(self, adjoint: bool, vectors: Sequence[Tensor]) -> Request:
        if adjoint:
            return Request(True, lambda root: cast(vectors[0], root[0].dtype), self._pullback)
        return Request(False, lambda root: pushforward(*self._residual(root))(*vectors))

    def _solve(self, adjoint: bool, vectors: Sequence[Tensor]) -> tuple[Root, Tensor]:
        root, found = self.root, None
        if self.equation.approximate:
            plain = [[t.detach() for t in each] for each in (root, self.tensors, vectors)]
            # As an equation of its own it can read values under `vmap`.
            refinement = _Refinement(self._replace(root=(), tensors=()), adjoint)
            point, found = _differentiable_root(refinement, plain, tensors_in(plain))
            # It has the refined value and the root's derivatives.
            root = (point + (root[0] - plain[0][0]) if tracked(root[0]) else point, *root[1:])
        data = root, self.rebuild(self.tensors), self.request(adjoint, vectors).rhs(root), found
        linear = _Linearised(self.equation, adjoint)
        return root, _differentiable_root(linear, data, tensors_in(data))[0]

    def _pullback(self, root: Root) -> Effect:
        return linearise(*self._residual(root))[1]

    def _residual(self, root: Root) -> tuple[Any, ...]:
        """The residual as a function of the chosen tensors, and then those tensors."""
        points = [t for t, use in zip(self.tensors, self.chosen, strict=True) if use]
        return functools.partial(self._residual_at, root), *points

    def _residual_at(self, root: Root, *points: Tensor) -> Tensor:
        new = iter(points)
        merged = [next(new) if use else t for t, use in zip(self.tensors, self.chosen, strict=True)]
        return self.equation.residual(root, self.rebuild(merged))


class _Refinement(Equation):
    """`Equation.refine`, for the data (root, tensors, vectors). It is never differentiated."""

    def __init__(self, derivative: _Derivative, adjoint: bool) -> None:
        self.derivative, self.adjoint = derivative, adjoint

    def solve(self, data: Any) -> Root:
        root, tensors, vectors = data
        derivative: _Derivative = self.derivative._replace(root=tuple(root), tensors=tensors)
        request = derivative.request(self.adjoint, vectors)
        return derivative.equation.refine(derivative.root, derivative.rebuild(tensors), request)


class _Hidden(torch.autograd.Function):
    """Adds the first derivative in tensors that the data does not show, such as a closure's.

    Only the graph of the residual leads to those, so that is given as an input.
    """

    @staticmethod
    def forward(
        ctx: Any, invert: Callable[[Tensor, bool], Tensor], x: Tensor, residual: Tensor
    ) -> Tensor:
        ctx.invert, ctx.promoting = invert, AMBIENT.promoting
        ctx.save_for_backward(x, residual)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad(), full_precision(), promoting(ctx.promoting):
            (weights,) = one_by_one(lambda g: [-ctx.invert(g, True)], gradient)
        if not torch.is_grad_enabled():
            return None, gradient, weights
        gradient, weights = _OnceDifferentiable.apply(gradient, weights, *ctx.saved_tensors)
        return None, gradient, weights

    @staticmethod
    def jvp(ctx: Any, _: None, known: Tensor, residual: Tensor) -> Tensor:
        with torch.no_grad():
            return known - cast(ctx.invert(residual, False), known.dtype)


class _OnceDifferentiable(torch.autograd.Function):
    """Two gradients that raise if they are differentiated again."""

    @staticmethod
    def forward(ctx: Any, first: Tensor, second: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return first.clone(), second.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise RuntimeError(_HIDDEN)
