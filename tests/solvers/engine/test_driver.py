"""What every solver gets from the shared loop."""

from functools import partial

import numpy as np
import pytest

import tomorecon as tr

PROBLEM = tr.simulate(size=24, views=12, noise=0.05)
P, B = tr.Projector(PROBLEM.geometry, dtype=np.float64), abs(PROBLEM.sinogram)
CONSTRAINED = [
    partial(tr.sirt, momentum=True),
    partial(tr.sirt, weighting="cav", relaxation="line"),
    tr.art,
    tr.os_sart,
    tr.mlem,
]
SOLVERS = [*CONSTRAINED, tr.cgls]


def iterates(solver=tr.sirt, **options):
    kept = [np.zeros(PROBLEM.geometry.shape)]
    result = solver(P, B, callback=lambda k, x: kept.append(x), **options)
    return result, kept


@pytest.mark.parametrize("solver", SOLVERS)
def test_history_and_callback_describe_each_iterate(solver):
    start = np.full((24, 24), 0.1)
    result, kept = iterates(solver, iterations=4, reference=PROBLEM.image, x0=start)
    assert (result.iterations, result.stop_reason, len(kept)) == (4, "iterations", 5)
    assert (start == 0.1).all() and (result.x == kept[-1]).all() and result.x.flags.writeable
    np.testing.assert_allclose(
        result.history.residual, [np.linalg.norm(B - P.project(x)) / np.linalg.norm(B) for x in kept[1:]]
    )
    errors = [np.linalg.norm(x - PROBLEM.image) / np.linalg.norm(PROBLEM.image) for x in kept[1:]]
    np.testing.assert_allclose(result.history.error, errors)
    stopped = solver(P, B, callback=lambda k, x: np.float64(k) == 2)
    assert (stopped.iterations, stopped.stop_reason) == (2, "callback")


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("stop", ["auto", "held-out", "residual:0.06"])
def test_slices_are_separate_problems(solver, stop):
    stack = np.array(
        [B, 0 * B, 1e6 * abs(tr.simulate(size=24, views=12, phantom="discs", noise=0.01).sinogram), 1e-6 * B]
    )
    weights = np.ones(stack.shape)
    weights[2, 3] = 0
    cap = 10 if solver is tr.cgls else 25  # conjugate gradients magnify rounding from step to step
    together = solver(P, stack, stop=stop, ray_weights=weights, iterations=cap)
    for index in range(4):
        alone = solver(P, stack[index], stop=stop, ray_weights=weights[index], iterations=cap)
        assert (together.slice_iterations[index], together.slice_stop_reasons[index]) == (
            alone.iterations,
            alone.stop_reason,
        )
        np.testing.assert_allclose(together.x[index], alone.x, atol=1e-6 * abs(alone.x).max())
        assert np.isnan(together.history.residual[alone.iterations :, index]).all()
    assert not together.x[1].any()
    np.testing.assert_allclose(together.x[3] * 1e6, together.x[0], atol=1e-6)


@pytest.mark.parametrize("solver", CONSTRAINED)
def test_constraints_hold(solver):
    upper, mask = np.linspace(0.05, 0.3, 24) * np.ones((24, 1)), PROBLEM.image > 0
    x = solver(P, B, constraint=[tr.Box(0.01, upper), tr.Support(mask)], iterations=3).x
    assert not x[~mask].any() and (x[mask] >= 0.01).all() and (x <= upper).all() and (x == upper).any()
    mirrored = solver(P, B, constraint=lambda image: (image + image[:, ::-1]) / 2, iterations=3).x
    assert mirrored.any() and (mirrored == mirrored[:, ::-1]).all()


def test_each_rule_stops_where_its_formula_says():
    _, xs = iterates(iterations=200, relaxation=1)
    rs = [B - P.project(x) for x in xs]
    norm, size = np.linalg.norm, np.linalg.norm(B)
    formulas = {
        "residual:0.04": lambda k: norm(rs[k]) <= 0.04 * size,
        "change:0.01": lambda k: norm(xs[k] - xs[k - 1]) <= 0.01 * norm(xs[k]),
        "discrepancy:0.05": lambda k: norm(rs[k]) <= 1.02 * 0.05 * size,
        "monotone-error:0.05": lambda k: (
            np.vdot(rs[k - 1], rs[k - 1] + rs[k]) / 2 / norm(rs[k - 1]) <= 1.02 * 0.05 * size
        ),
    }
    for rule, holds in formulas.items():
        result = tr.sirt(P, B, stop=rule, iterations=200, relaxation=1)
        assert (result.iterations, result.stop_reason) == (next(filter(holds, range(1, 200))), rule.split(":")[0])


@pytest.mark.parametrize("stop", ["auto", "ncp"])
@pytest.mark.parametrize("views", [16, 180])
def test_a_rule_without_a_noise_level_ends_near_the_best_iterate(stop, views):
    problem = tr.simulate(size=64, views=views, noise=0.05)
    run = partial(tr.sirt, tr.Projector(problem.geometry), problem.sinogram, momentum=True, reference=problem.image)
    errors, result = run().history.error, run(stop=stop)
    assert result.stop_reason == stop and errors[-1] > 1.15 * errors.min() > result.history.error[-1]
    np.testing.assert_array_equal(result.x, run(iterations=result.iterations).x)


def test_held_out_rays_choose_the_best_prediction():
    from tomorecon.solvers.engine.system import System
    from tomorecon.solvers.rules.stopping import held_out_rays

    rays, weights = held_out_rays(System(P, B), 0.1), np.ones(B.size)
    weights[rays] = 0
    result = tr.sirt(P, B, stop="held-out:0.1", momentum=True)
    _, xs = iterates(momentum=True, ray_weights=weights, iterations=result.iterations + 3)
    assert result.iterations == np.argmin([np.linalg.norm((B - P.project(x)).ravel()[rays]) for x in xs])
    np.testing.assert_array_equal(result.x, xs[result.iterations])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": B[:5]}, r"\(5, 24\).*\(12, 24\)"),
        ({"data": B.T}, "swapped"),
        ({"data": B * np.nan}, "NaN"),
        ({"operator": "parallel"}, "a geometry, a Projector"),
        ({"weighting": "cimino"}, "Did you mean 'cimmino'"),
        ({"relaxation": -1}, "greater than 0"),
        ({"stop": "discrepancy"}, "noise level"),
        ({"stop": "residual:x"}, "number"),
        ({"iterations": 2.5}, "whole number"),
        ({"ray_weights": -B}, "negative"),
        ({"constraint": "nonneg"}, "NonNegative"),
        ({"constraint": tr.Support(np.ones((3, 3)))}, "support mask"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.sirt(**{"operator": P, "data": B} | options)


def test_crossed_bounds():
    with pytest.raises(tr.InputError, match="above the upper"):
        tr.Box(1, 0)


@pytest.mark.parametrize("solve", [tr.sirt, tr.cgls, tr.tv, tr.mlem, tr.os_sart, tr.siht, tr.iwgp])
def test_a_mask_means_zero_weight(solve):
    problem = tr.simulate(size=24, views=16)
    mask, projector = np.random.default_rng(0).random(problem.sinogram.shape) < 0.1, tr.Projector(problem.geometry)
    masked = np.ma.array(np.where(mask, 1e3, problem.sinogram), mask=mask)
    expected = solve(projector, problem.sinogram, ray_weights=2.0 * ~mask, iterations=3).x
    np.testing.assert_allclose(
        solve(projector, masked, ray_weights=np.full(mask.shape, 2), iterations=3).x, expected, atol=1e-6
    )
    assert tr.fbp(problem.geometry, masked).max() < 1 and masked.data.max() == 1e3
    assert tr.prepare(masked, center=11.5).ray_weights[0].tolist() == (~mask).tolist()
