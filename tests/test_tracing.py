"""Compiling, exporting and freezing every step and layer."""

import numpy as np
import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

import torchadmm as ta

from .helpers import ALL_STEPS, close, problem_for
from .zoo import FIXED_DEPTH, LAYERS, SIZE, data, matrix, seeded, traceable, train_once

BATCH = {0: torch.export.Dim("batch")}


# Each takes about five seconds. These few pass through most of the code that is traced.
QUICK = ("ADMM", "QP, unrolled", "signal, unrolled", "SparseRecovery")


@traceable
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in FIXED_DEPTH]
)
def test_compile_and_export(name):
    module, y = seeded(FIXED_DEPTH[name])(), data(3)
    torch.compiler.reset()
    close(torch.compile(module, fullgraph=True, backend="eager")(y), module(y), 1e-5)
    exported = torch.export.export(module, (y,), dynamic_shapes=(BATCH,)).module()
    close(exported(data(200)), module(data(200)), 1e-4)


@traceable
def test_a_compiled_network_trains_like_the_eager_one():
    module, y = seeded(FIXED_DEPTH["Lasso, unrolled"])(), data(3)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    for _ in range(2):
        got, wanted = (
            torch.autograd.grad(m(y).sum(), module.dictionary)[0] for m in (compiled, module)
        )
        close(got, wanted, 1e-5)
        train_once(module, y)


def test_forward_and_backward_on_the_meta_device(make_fixed):
    module, y = make_fixed().to("meta"), data(3).to("meta").requires_grad_()
    module(y).sum().backward()
    assert y.grad.is_meta


@traceable
@pytest.mark.parametrize("kind", ALL_STEPS)
def test_a_fixed_solve_on_the_meta_device(kind):
    problem = problem_for(kind(), matrix().to("meta"), data(3).to("meta"))
    solution = ta.solve(problem, kind(), iterations=2, history=True)
    assert (solution.converged.device.type, solution.converged.shape) == ("meta", (3,))


@traceable
@pytest.mark.skipif(torch.version.cuda is None, reason="needs a CUDA build of torch")
def test_forward_on_fake_cuda_tensors(make_fixed):
    module = make_fixed()
    with FakeTensorMode(), torch.no_grad():
        tensors = [*module.named_parameters(), *module.named_buffers()]
        fakes = {name: torch.empty(t.shape, dtype=t.dtype, device="cuda") for name, t in tensors}
        result = torch.func.functional_call(module, fakes, torch.empty(3, SIZE, device="cuda"))
    assert result.device.type == "cuda"


@traceable
@pytest.mark.parametrize("name", ["Lasso", "QP", "signal"])
def test_compile_breaks_the_graph_around_a_solve_to_tolerance(name):
    model, y = nn.Sequential(nn.Linear(SIZE, SIZE), seeded(LAYERS[name])()), data(3)
    torch.compiler.reset()
    compiled = torch.compile(model, backend="eager")
    close(compiled(y), model(y), 1e-6)
    assert train_once(compiled, y) > 0


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has removed it")
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_follows_new_data(make_fixed):
    module, other, y = make_fixed(), make_fixed(0.5, seed=7), data(3)
    module(y)
    traced = torch.jit.trace(module, y, check_trace=False)
    new = other.state_dict()
    for name, tensor in traced.state_dict().items():
        tensor.copy_(new[name])
    close(traced(y), other(y), 1e-4)


def test_a_frozen_layer_follows_loading_casting_and_edits(make_fixed):
    module, other, y = make_fixed(), make_fixed(0.5, seed=7), data(3).requires_grad_()
    frozen = ta.nn.Frozen(module)
    for _ in range(2):
        close(*(torch.autograd.grad(m(y).sum(), y)[0] for m in (frozen, module)), 1e-4)
    frozen.layer.load_state_dict(other.state_dict())
    close(frozen(y), other(y), 1e-5)
    close(frozen.double()(y.double()), other.double()(y.double()))
    with torch.no_grad():
        for tensor in (*frozen.parameters(), *other.parameters()):
            tensor.mul_(0.9)
    close(frozen(y.double()), other(y.double()))


def test_freezing_refuses_what_would_go_stale():
    class OwnMatrix(nn.Module):
        def forward(self, A):
            return ta.nn.Lasso(A, iterations=2)(A[0])

    with pytest.raises(ValueError, match="depends on its input"):
        ta.nn.Frozen(OwnMatrix())(matrix())
    with pytest.raises(RuntimeError, match="iterations="):
        ta.nn.Frozen(ta.nn.Lasso(matrix()))(data(2))


@pytest.mark.parametrize("rows", [torch.arange(SIZE) < 3, torch.tensor([0, 2, 1])])
def test_freezing_refuses_a_matrix_that_a_mask_or_an_index_picks(rows):
    class SomeRows(nn.Module):
        def forward(self, y, rows):
            return ta.nn.Lasso(torch.eye(SIZE)[rows], iterations=2)(y[:, rows])

    with pytest.raises(ValueError, match="depends on its input"):
        ta.nn.Frozen(SomeRows())(data(2), rows)


def test_a_frozen_layer_takes_whole_numbers(make_fixed):
    module, y = make_fixed(), (3 * data(3)).long()
    close(ta.nn.Frozen(module)(y), module(y), 1e-5)


def test_a_frozen_layer_follows_other_data_under_vmap_too():
    A, y = matrix(), data(3)
    frozen = ta.nn.Frozen(ta.nn.Lasso(A, iterations=5))
    frozen(y)
    mapped = torch.vmap(
        lambda y: torch.func.functional_call(frozen, {"layer.dictionary": 2 * A}, y)
    )
    close(mapped(y), ta.nn.Lasso(2 * A, iterations=5)(y), 1e-5)


@traceable
def test_an_exported_graph_has_gradients_that_its_example_did_not_ask_for():
    layer, S = ta.nn.GraphicalLasso(0.1, iterations=3), torch.randn(4, 12).double().cov()
    exported = torch.export.export(layer, (S,)).module()
    S.requires_grad_()
    close(*(torch.autograd.grad(m(S).sum(), S)[0] for m in (exported, layer)))


@traceable
@pytest.mark.parametrize(
    "name",
    [
        "Lasso, unrolled",
        "QP, unrolled",
        "signal, unrolled",
        "SparseRecovery",
        "PredictionCorrection",
    ],
)
def test_a_frozen_layer_runs_in_onnxruntime(name, tmp_path):
    import onnxruntime

    module, path = seeded(FIXED_DEPTH[name])(), tmp_path / "layer.onnx"
    frozen = ta.nn.Frozen(module).eval()
    frozen(data(3))
    torch.onnx.export(frozen, (data(3),), path, input_names=["y"], dynamic_shapes=((BATCH,),))
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    y = torch.cat([data(5), 0 * data(1)])
    close(module(y), np.asarray(session.run(None, {"y": y.numpy()})[0]), 1e-4)
