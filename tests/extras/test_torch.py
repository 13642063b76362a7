"""`tomorecon.torch`: its values, its gradients, and its life among PyTorch's other tools."""

import copy
import doctest
import io
import runpy
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import tomorecon as tr
from tomorecon.torch import Projector

ROOT = Path(__file__).parents[2]
SOURCE = {"angles_deg": np.arange(6) * 60 + 7, "n_rays": 6, "source_distance": 12, "detector_distance": 20}
BEAMS = {
    "parallel": tr.ParallelBeam(angles_deg=[3, 40, 95, 130], n_rays=7, shape=(5, 6), center=2.8),
    "fan": tr.FanBeam(**SOURCE, shape=(5, 4)),
    "cone": tr.ConeBeam(**SOURCE, n_rows=3, shape=(3, 4, 5)),
    "tilted cone": tr.ConeBeam(**SOURCE, n_rows=3, shape=(3, 4, 5), tilt_deg=4),
    "slanted helix": tr.ConeBeam(**SOURCE, n_rows=3, shape=(3, 4, 5), slant_deg=5, pitch=2),
}
BEAMS["table"] = tr.VectorBeam(BEAMS["tilted cone"].to_vectors(), n_rays=SOURCE["n_rays"], n_rows=3, shape=(3, 4, 5))
each_beam = pytest.mark.parametrize("geometry", BEAMS.values(), ids=BEAMS)
each_call = pytest.mark.parametrize("call", ["forward", "adjoint", "fbp"])


def argument(geometry, call, *batch, dtype=torch.float64):
    shape = geometry.shape if call == "forward" else geometry.sinogram_shape
    return torch.randn(*batch, *shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


@each_beam
@each_call
def test_gradients_of_the_first_and_second_order(geometry, call):
    linear, values = getattr(Projector(geometry), call), argument(geometry, call, 2).requires_grad_()
    assert torch.autograd.gradcheck(linear, values, atol=1e-8, rtol=1e-7, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(linear, values, atol=1e-8, rtol=1e-7)
    assert torch.autograd.gradgradcheck(lambda values: linear(values).sin(), values)  # whose Hessian is not zero


@each_beam
@each_call
def test_float32_has_the_gradient_of_float64(geometry, call):
    linear, gradients = getattr(Projector(geometry), call), []
    for dtype in (torch.float32, torch.float64):
        values = argument(geometry, call).to(dtype).requires_grad_()
        gradients += torch.autograd.grad(linear(values).square().sum(), values)
    assert gradients[0].dtype == torch.float32
    assert (gradients[0] - gradients[1]).norm() < 1e-5 * gradients[1].norm()


@each_beam
@each_call
@pytest.mark.parametrize("batch", [(), (2, 1, 3)])
def test_values_are_the_librarys(geometry, call, batch):
    own, values = tr.Projector(geometry), argument(geometry, call, *batch, dtype=torch.float32)
    library = {"forward": own.project, "adjoint": own.backproject, "fbp": lambda y: tr.fbp(geometry, y)}[call]
    expected = library(values.numpy().reshape(-1, *values.shape[len(batch) :]))
    found = getattr(Projector(geometry), call)(values)
    assert found.shape == (*batch, *expected.shape[1:]) and found.dtype == torch.float32
    np.testing.assert_array_equal(found.reshape(expected.shape), expected)


def test_the_model_and_the_filter_are_honoured():
    geometry = BEAMS["parallel"]
    A, x = Projector(geometry, "line"), argument(geometry, "forward")
    np.testing.assert_allclose(A(x).ravel(), tr.system_matrix(geometry, "line") @ x.numpy().ravel(), atol=1e-12)
    np.testing.assert_array_equal(A.fbp(A(x), "hann"), tr.fbp(geometry, A(x).numpy(), filter="hann", dtype=float))


@pytest.mark.parametrize("beam", ["parallel", "cone"])
@each_call
def test_strided_expanded_and_empty_tensors(beam, call):
    linear, values = getattr(Projector(BEAMS[beam]), call), argument(BEAMS[beam], call, 4)
    for odd in (values[::2], values.mT.contiguous().mT, values[:1].expand(values.shape)):
        assert not odd.is_contiguous() and torch.equal(linear(odd), linear(odd.contiguous()))
    assert linear(values[:0]).shape == (0, *linear(values[0]).shape)
    assert torch.equal(torch.vmap(linear, in_dims=-1)(values.movedim(0, -1)), linear(values))
    before = values.clone()
    linear(values.requires_grad_()).mul_(2).sum().backward()  # the gradient of a sum is an expanded scalar
    assert torch.equal(values, before) and values.grad.any()


def test_a_batch_goes_to_the_library_as_one_stack_without_a_copy(monkeypatch):
    seen, project = [], tr.Projector.project
    monkeypatch.setattr(tr.Projector, "project", lambda own, x: seen.extend([x, project(own, x)]) or seen[-1])
    x = argument(BEAMS["fan"], "forward", 2, 3)
    y = Projector(BEAMS["fan"])(x)
    assert [array.ctypes.data for array in seen] == [x.data_ptr(), y.data_ptr()] and len(seen[0]) == 6


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros((5, 6)), "must be a tensor, not ndarray"),
        (torch.zeros(5, 6, device="meta"), "is on meta, but tomorecon computes on the CPU"),
        (torch.zeros(5, 6).to_sparse(), "must be dense"),
        (torch.zeros(5, 6, dtype=torch.float16), "float32 or float64, not torch.float16"),
        (torch.zeros(2, 6, 5), r"has shape \(2, 6, 5\), but its last axes must be \("),
        (torch.zeros(()), r"has shape \(\)"),
    ],
)
@each_call
def test_bad_tensors(values, message, call):
    with pytest.raises(tr.InputError, match=message):
        getattr(Projector(BEAMS["parallel"]), call)(values)


def test_bad_arguments():
    with pytest.raises(tr.InputError, match="not str"):
        Projector("parallel")
    with pytest.raises(tr.InputError, match="needs a parallel beam"):
        Projector(BEAMS["cone"], "fourier")
    with pytest.raises(tr.InputError, match="Did you mean 'hann'"):
        Projector(BEAMS["fan"]).fbp(argument(BEAMS["fan"], "fbp"), "han")


@each_beam
def test_a_used_module_survives_deepcopy_and_saving(geometry):
    A, x, file = Projector(geometry), argument(geometry, "forward"), io.BytesIO()
    expected = A.fbp(A(x))
    torch.save(torch.nn.Sequential(A), file)
    for other in (copy.deepcopy(A), torch.load(io.BytesIO(file.getvalue()), weights_only=False)[0]):
        assert torch.equal(other.fbp(other(x)), expected)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_the_workers_of_a_data_loader(start, request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    # It is large enough that the threads of both libraries have run before the workers are made.
    geometry = tr.ParallelBeam(angles_deg=np.arange(180), n_rays=128)
    A, images = Projector(geometry), argument(geometry, "forward", 4, 8, dtype=torch.float32)
    expected = [A(batch) for batch in images]
    options = {"num_workers": 2, "multiprocessing_context": start, "timeout": 600}
    found = list(torch.utils.data.DataLoader(list(images), batch_size=None, collate_fn=A, **options))
    assert torch.equal(torch.stack(found), torch.stack(expected))


def test_it_takes_no_more_threads_than_pytorch(monkeypatch):
    seen, project = [], tr.Projector.project
    monkeypatch.setattr(tr.Projector, "project", lambda own, x: seen.append(own.threads) or project(own, x))
    monkeypatch.setattr("tomorecon.torch.thread_count", lambda: 4)
    A = Projector(BEAMS["fan"])
    for count in (1, 3, 16):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        A(argument(A.geometry, "forward"))
    assert seen == [1, 3, 4]


def test_the_example_learns():
    example = runpy.run_path(str(ROOT / "scripts" / "examples" / "unrolled.py"))
    errors = example["compare"](size=32, phantoms=32, steps=60)["discs"]
    assert errors["network"] < 0.8 * errors["FBP"]


def test_the_example_of_the_manual():
    page, names = (ROOT / "docs" / "how-to" / "pytorch.md").read_text("utf-8"), {}
    exec(page.partition("```py\n")[2].partition("```")[0], names)
    A, x, y = (names[name] for name in "Axy")
    assert torch.equal(x.grad, A.adjoint(A(x) - y))


def test_the_example_in_the_docstring():
    example = doctest.DocTestParser().get_doctest(Projector.__doc__, {}, "Projector", None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("beam", ["parallel", "table"])
@each_call
def test_tracing_sees_the_operator(beam, call):
    linear, values = getattr(Projector(BEAMS[beam]), call), argument(BEAMS[beam], call, 2)
    other = values.cos()
    traced = make_fx(lambda values: linear(values))(values)
    assert torch.equal(traced(other), linear(other))
    with warnings.catch_warnings(action="ignore"):  # of its own folding of constants
        derivative = torch.func.linearize(lambda values: linear(values.square()), values)[1]
    torch.testing.assert_close(derivative(other), linear(2 * values * other))


def test_a_compiled_network_has_the_same_gradient():
    A = Projector(BEAMS["fan"])

    def loss(x):
        return (A.fbp(A(x).sin(), "hann") + A.adjoint(A(x))).square().sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for batch in (2, 3):
        x = argument(A.geometry, "forward", batch).requires_grad_()
        torch.testing.assert_close(torch.autograd.grad(compiled(x), x), torch.autograd.grad(loss(x), x))


def test_the_operator_keeps_pytorchs_rules():
    A = Projector(BEAMS["cone"])
    arguments = argument(A.geometry, "fbp", 2).requires_grad_(), A._scanner, "ramp", True
    assert set(torch.library.opcheck(torch.ops.tomorecon.linear_map.default, arguments).values()) == {"SUCCESS"}


def test_autocast_computes_in_float32():
    A, layer = Projector(BEAMS["parallel"]), torch.nn.Conv2d(1, 1, 1)
    with torch.autocast("cpu"):
        image = layer(argument(A.geometry, "forward", 2, 1, dtype=torch.float32))
        found = A(image)
    assert (image.dtype, found.dtype) == (torch.bfloat16, torch.float32)
    assert torch.equal(found, A(image.float()))
    found.sum().backward()
    assert layer.weight.grad.any()
