"""Check in the assembly that the projectors' inner loops permute in registers, and print their lengths.

It needs an empty NUMBA_CACHE_DIR, because Numba shows the assembly only of what it has just compiled.
"""

import re

import numpy as np

import tomorecon as tr
from tomorecon.projection.cone import fdk, joseph
from tomorecon.projection.kernels import resampling, simd

PERMUTE = re.compile(r"^(tbl|vperm([it]2)?(ps|d))\b")
STORE = re.compile(r"^(st[pr]\s+q|vmov\w+\s+%[yz]mm\d+, (?!%|.*%rsp))")
SCALAR_ARITHMETIC = re.compile(r"^(f(mul|add|madd)\s+s\d|v(mul|add|fmadd\d+)ss\b)")


def inner_loops(kernel):
    """Return the instructions of each loop without a branch inside it that holds a permute."""
    (assembly,) = kernel.inspect_asm().values()
    blocks = re.split(r"^(\.?LBB\w+):.*\n", assembly, flags=re.MULTILINE)
    loops = []
    for label, block in zip(blocks[1::2], blocks[2::2], strict=True):
        lines = [line.strip() for line in block.splitlines() if re.match(r"\s+[a-z]", line)]
        ends = [index for index, line in enumerate(lines) if line.split()[-1] == label]
        if ends and any(map(PERMUTE.match, lines[: ends[0]])):
            loops.append(lines[: ends[0] + 1])
    return loops


angles = np.arange(12) * 30 + 1.0
flat = tr.Projector(tr.ParallelBeam(angles_deg=angles, n_rays=32))
cone = tr.Projector(tr.ConeBeam(angles_deg=angles, n_rays=16, n_rows=16, source_distance=40, detector_distance=80))
for projector in (flat, cone):
    projector.backproject(projector.project(np.ones(projector.geometry.shape)))
tr.fbp(cone.geometry, np.ones(cone.geometry.sinogram_shape))
forward, back = flat._single._passes[0][2:]
kernels = {
    "parallel projection": forward._kernel,
    "parallel back-projection": back._kernel,
    "cone projection": joseph._sweep_kernel(False, 1),
    "cone back-projection": joseph._sweep_kernel(True, 1),
    "FDK": fdk._backprojection(False),
}
for name, kernel in kernels.items():
    loops = inner_loops(kernel)
    assert loops, f"No inner loop of the {name} holds a permute."
    assert not any(SCALAR_ARITHMETIC.match(line) for loop in loops for line in loop), f"The {name} is not vectorised."
    # An unrolled loop has a store for each pass, or two in the cone beam's back-projection.
    stores = [max(sum(map(bool, map(STORE.match, loop))), 1) for loop in loops]
    lengths = ", ".join(
        f"{size} (stores: {count})" for size, count in sorted({*zip(map(len, loops), stores, strict=True)})
    )
    print(f"{name}, {resampling.WIDTH} values in a vector. Instructions: {lengths}")
assert simd.PERMUTE_WIDTH
