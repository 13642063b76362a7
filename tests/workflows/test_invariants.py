"""What must hold for any geometry, method and options."""

import json
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tomorecon as tr
from tomorecon.planning import budget
from tomorecon.running import run as running
from tomorecon.running.slabs import SlabJob

pytestmark = pytest.mark.filterwarnings("ignore::tomorecon.TomoreconWarning")

RAYS = 32
ROWS = 20
SOURCE = {"source_distance": 120, "detector_distance": 180, "ray_spacing": 1.5}
GEOMETRIES = {
    "parallel": (180, {}),
    "offset parallel": (360, {"center": 14.0}),
    "fan": (360, SOURCE),
    "cone": (360, {**SOURCE, "beam": "cone"}),
    "laminography": (360, {"slant": 20}),
}
COUPLED = ("cone", "laminography")


def descent(A, b, *, iterations=8, constraint=None):
    x = np.zeros(A.geometry.shape, np.float32)
    largest = A.backproject(A.project(x + 1)).max()
    for _ in range(iterations):
        x += A.backproject(b - A.project(x)) / largest
        x = constraint(x) if constraint else x
    return x


METHODS = [
    {},
    {"method": "fbp", "filter": "hann"},
    {"method": "sart", "iterations": 12},
    {"method": "cav", "relaxation": "line", "iterations": 6, "nonneg": True},
    {"momentum": True},
    {"method": "os-sart", "subsets": 4, "iterations": 4},
    {"method": "mlem", "iterations": 10},
    {"method": "cgls", "iterations": 4},
    {"method": "tv", "iterations": 25, "stop": "none"},
    {"method": descent, "nonneg": True},
]
WRAPPERS = [{}, {"support": "auto"}, {"support": "circle"}, {"support": np.tri(RAYS, k=12)}, {"metal": 0.06}]
PREPARATIONS = [{}, {"views": "::2"}, {"skip_views": "5:8"}, {"beam_hardening": 0.05}, {"remove_stripes": True}]


class Case(NamedTuple):
    data: np.ndarray
    scan: dict  # the options of `prepare`
    method: dict
    is_coupled: bool

    def run(self, **more):
        return tr.reconstruct(self.data, **self.scan | self.method | more)

    @property
    def slab_tolerance(self):
        """What "What the budget changes" in the manual allows."""
        if not self.is_coupled or self.method.keys() == {"method", "filter"}:
            return 1e-4
        return 0.03 if self.method.get("method") == "cgls" else 0.02


def geometry_of(name, angles):
    options = GEOMETRIES[name][1]
    common = {"angles_deg": angles, "n_rays": RAYS}
    if name == "cone":
        return tr.ConeBeam(**common, **SOURCE, n_rows=ROWS)
    if name == "laminography":
        return tr.simulate(size=RAYS, slices=ROWS, angles=angles, **options).geometry
    return tr.FanBeam(**common, **options) if name == "fan" else tr.ParallelBeam(**common, **options)


@st.composite
def cases(draw):
    """A rod with a few beads, in any geometry, with any method."""
    name = draw(st.sampled_from(list(GEOMETRIES)))
    span, options = GEOMETRIES[name]
    angles = np.arange(48) * span / 48
    geometry = geometry_of(name, angles)
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    depth = geometry.shape[0] if name in COUPLED else ROWS
    z, y, x = np.indices((depth, RAYS, RAYS)) - (np.array([depth, RAYS, RAYS])[:, None, None, None] - 1) / 2
    volume = 0.02 * (np.hypot(x, y) < 10)
    if name == "laminography":
        volume *= abs(z) < 4
    for height, down, right in rng.uniform(-3, 3, (3, 3)):
        volume += 0.02 * ((z - height) ** 2 + (y - down) ** 2 + (x - right) ** 2 < 6)
    data = tr.Projector(geometry).project(volume)
    data += rng.normal(0, 0.002, data.shape)
    scan = {"angles": f"0:{span}", "input_kind": "line-integrals", "center": (RAYS - 1) / 2, "size": RAYS, **options}
    method = draw(st.sampled_from(METHODS)) | draw(st.sampled_from(WRAPPERS))
    return Case(data, scan | draw(st.sampled_from(PREPARATIONS)), method, name in COUPLED)


def gap(image, expected):
    assert image.shape == expected.shape and expected.any()
    return np.linalg.norm(image - expected) / np.linalg.norm(expected)


@given(cases(), st.integers(-3, 1), st.integers(2, 4))
def test_slices_are_part_of_the_whole(case, offset, count):
    whole = case.run().x
    first = len(whole) // 2 + offset
    assert gap(case.run(slices=f"{first}:{first + count}").x, whole[first : first + count]) < case.slab_tolerance


@settings(max_examples=15)
@given(cases(), st.integers(4, 14), st.integers(4, 14))
def test_a_region_is_part_of_the_whole(case, top, left):
    region = case.run(roi=f"{top}:{top + 9},{left}:{left + 12}").x
    assert gap(region, case.run().x[:, top : top + 9, left : left + 12]) < 1e-4


@settings(max_examples=15)
@given(cases())
def test_threads_change_nothing(case):
    np.testing.assert_array_equal(case.run(threads=1).x, case.run(threads=2).x)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@settings(max_examples=10)
@given(case=cases())
def test_a_cluster_changes_nothing(client, case):
    np.testing.assert_array_equal(case.run(scheduler=client).x, case.run().x)


@given(cases())
def test_a_small_budget_changes_no_more_than_the_manual_says(case):
    plans = []
    spans = []
    make_plan = running.make_plan
    compute = SlabJob.__call__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(running, "make_plan", lambda *given: plans.append(make_plan(*given)) or plans[-1])
        whole = case.run(threads=1).x
        patch.setattr(SlabJob, "__call__", lambda job, span, ticker: spans.append(span) or compute(job, span, ticker))
        scan_plan = plans[0].scan_plan
        solver = plans[0].solver
        thinner = [size for size in budget.slab_sizes(scan_plan, solver) if size < len(whole)]
        memory = budget.slab_bytes(scan_plan, solver, thinner[0], threads=1) if thinner else None
        if memory is None or memory >= budget.slab_bytes(scan_plan, solver, len(whole), threads=1):
            assert case.is_coupled  # its rays cross so many slices that no thinner slab would save memory
            return
        in_slabs = case.run(threads=1, memory=memory).x
    assert len(spans) > 1
    assert gap(in_slabs, whole) < case.slab_tolerance


@settings(max_examples=20)
@given(cases())
def test_preparing_first_changes_nothing(case):
    direct = case.run()
    prepared = tr.reconstruct(tr.prepare(case.data, **case.scan), **case.method)
    assert gap(prepared.x, direct.x) < 1e-5
    assert prepared.record["origin"] == direct.record["origin"]


@settings(max_examples=20)
@given(cases())
def test_a_records_settings_repeat_its_run(case):
    first = case.run()
    repeated = json.loads(json.dumps(first.record["settings"]))
    if callable(case.method.get("method")):  # a record never holds code
        repeated["method"] = descent
    assert gap(tr.reconstruct(case.data, **repeated).x, first.x) < 1e-5
