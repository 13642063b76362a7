"""The other tools' side of the benchmark. Needs the `bench` extra."""

from collections.abc import Callable

import astra
import numpy as np

import tomorecon as tr


def astra_projector(geometry: tr.ParallelBeam | tr.FanBeam, model: str) -> int:
    """Return ASTRA's CPU projector for the same rays, with lengths in pixels."""
    cos, sin = np.cos(geometry.angles_rad), np.sin(geometry.angles_rad)
    along = np.column_stack([cos, sin]) * geometry.ray_spacing / geometry.pixel_size
    middle = along * ((geometry.n_rays - 1) / 2 - geometry.center)
    back = np.column_stack([sin, -cos])
    if isinstance(geometry, tr.FanBeam):
        source = back * geometry.source_distance / geometry.pixel_size
        middle += source - back * geometry.detector_distance / geometry.pixel_size
        rays = astra.create_proj_geom("fanflat_vec", geometry.n_rays, np.hstack([source, middle, along]))
        model += "_fanflat"
    else:
        rays = astra.create_proj_geom("parallel_vec", geometry.n_rays, np.hstack([back, middle, along]))
    return astra.create_projector(model, rays, astra.create_vol_geom(*geometry.shape))


def astra_algorithm(name: str, projector: int, sinogram: np.ndarray, **options: object) -> Callable[[int], np.ndarray]:
    """Return a function that runs so many iterations of one of ASTRA's CPU algorithms, and returns the image."""
    data = astra.data2d.create("-sino", astra.projector.projection_geometry(projector), sinogram)
    image = astra.data2d.create("-vol", astra.projector.volume_geometry(projector))
    settings = {
        "ProjectorId": projector,
        "ProjectionDataId": data,
        "ReconstructionDataId": image,
        "option": options,
    }
    algorithm = astra.algorithm.create(astra.astra_dict(name) | settings)

    def run(iterations: int) -> np.ndarray:
        astra.algorithm.run(algorithm, iterations)
        return astra.data2d.get(image)

    return run


def astra_matrix(projector: int) -> object:
    handle = astra.projector.matrix(projector)
    matrix = astra.matrix.get(handle)
    astra.matrix.delete(handle)
    return matrix


def fbp_runs(geometry: tr.ParallelBeam, sinogram: np.ndarray) -> dict[str, Callable[[], object]]:
    """Return each peer's CPU FBP of one slice, with the plain ramp filter."""
    from algotom.rec.reconstruction import fbp_reconstruction
    from skimage.transform import iradon

    # ASTRA's CPU FBP takes no vector geometry, and scikit-image no centre. Neither changes their work.
    rays = astra.create_proj_geom("parallel", 1.0, geometry.n_rays, geometry.angles_rad)
    projector = astra.create_projector("linear", rays, astra.create_vol_geom(*geometry.shape))
    astra_fbp = astra_algorithm("FBP", projector, sinogram)
    return {
        "Algotom": lambda: fbp_reconstruction(
            sinogram,
            geometry.center,
            angles=geometry.angles_rad,
            filter_name=None,
            apply_log=False,
            gpu=False,
        ),
        "ASTRA": lambda: astra_fbp(1),
        "scikit-image": lambda: iradon(sinogram.T, geometry.angles_deg, circle=True),
    }
