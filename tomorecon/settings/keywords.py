"""The workflows' options, for type checkers. scripts/maintenance/write_keywords.py writes this file."""

from collections.abc import Sequence
from typing import Any, TypedDict


class _Shared0(TypedDict, total=False):
    momentum: bool | None
    """Use Nesterov momentum in the SIRT family. Without `method`, it selects sart."""
    start: str | None
    """The first image: zero or fbp. Default: zero, but usually fbp for siht, iwgp, and sart without `method`."""
    iterations: int | None
    """The most passes over the data."""
    tolerance: float | None
    """The relative change at which a method with a prior counts as converged."""
    weight: float | str | None
    """The regularisation weight of tv and tv3d, and τ of iwgp."""
    huber: float | None
    """For tv and tv3d: gradients below this stay smooth, which keeps texture."""
    sparsity: int | None
    """How many coefficients siht keeps. Default: from the data."""
    basis: Any
    """For siht and iwgp: pixels, dct, a wavelet such as db2, or your own."""
    filter: str | None
    """For fbp: ramp (Ram-Lak, the default), shepp-logan, cosine, hamming, hann."""
    subsets: int | None
    """The number of ordered subsets, for os-sart and mlem."""
    order: str | None
    """For art: cyclic (default), symmetric, random, norm."""
    damping: float | None
    """Tikhonov damping, for cgls."""
    model: str | None
    """Projection model: linear, line, strip, fourier. Default: linear, or fourier for a large scan."""
    grazing: float | None
    """Ignore rays shorter than this share of the longest. Default: 0.05."""
    weighting: Any
    """For sirt and os-sart: landweber, cimmino, cav, drop, sart, a pair (M, S), or a function of A that gives one."""
    prox: Any
    """For fista: a function prox(x, step), which may be a denoiser."""


class _Shared1(TypedDict, total=False):
    dataset: str | None
    """The array to use, in a file that holds several. For 4 axes or more, add an index, as in data[:,0] or [1]."""
    axes: Any
    """The file's order of angle, slice and ray, such as ray,angle."""
    input_kind: str | None
    """What the values are: counts, transmission or line-integrals."""
    flat: Any
    """Flat fields, or the count of a ray through air."""
    dark: Any
    """Dark fields."""
    raw_shape: Any
    """The shape of a file without a header, width last, such as 180,8,128."""
    raw_type: Any
    """Its number type, such as uint16, or >u2 in quotes for big-endian."""
    channel: str | None
    """What to take from colour pictures: grey, red, green or blue."""
    slices: slice | str | int | None
    """The slices to use, as in Python."""
    crop: Any
    """The detector's rows and columns to use, as in Python, such as 10:-10,20:600."""
    roi: Any
    """The region of interest: the image's rows and columns to keep, such as 100:300,50:250."""
    thickness: int | None
    """For a flat sample: the image's rows, or in laminography the slices."""
    bin: int | None
    """Average groups of K rays, and in a cone beam of K rows. Pixels grow K times too."""
    skip_views: Any
    """Views to leave out, such as 7,40:45."""
    no_repair: bool | None
    """Do not correct bad views, flux, flats, pixels or the direction of turn."""
    skip_repair: Any
    """Repairs not to make, with commas between them: pixels, rows, sentinels, views, flux, level, flats, darks,
    direction.
    """
    remove_stripes: bool | None
    """Remove ring artefacts, which are stripes in the sinogram."""
    remove_zingers: bool | None
    """Give no weight to isolated outliers, such as gamma spots."""
    air_offset: float | None
    """The line integral through air, which is subtracted."""
    margin: int | None
    """Pixels to solve for beyond each edge, for a truncated (interior) scan."""
    tilt: float | str | None
    """The tilt of the rotation axis on the detector."""
    align: bool | None
    """Find and undo each view's shift, for a stage with jitter or drift."""
    beam_hardening: Any
    """Correct beam hardening: replace each line integral p by A p + B p² + ..."""
    delta_beta: float | None
    """Retrieve the phase by Paganin's filter, for this δ/β."""
    energy: float | None
    """For `delta_beta`, in keV. Default: the file's."""
    propagation: float | str | None
    """For `delta_beta`: the distance from the sample to the detector. A bare number is in the ray spacing's unit, or
    else in metres. Default: the file's.
    """


class _Shared2(TypedDict, total=False):
    angles: Any
    """An evenly spaced range of degrees, or a file of angles."""
    endpoint: bool | None
    """The last view is at STOP."""
    radians: bool | None
    """The angles are in radians."""
    reverse: bool | None
    """The stage turns the other way."""
    center: float | str | None
    """The centre of rotation, as a detector column counted from 0."""
    size: int | None
    """Pixels along the image's side."""
    pixel_size: float | str | None
    """The side of an image pixel. Attenuation is given per its unit."""
    ray_spacing: float | str | None
    """The width of a detector pixel. Any length may carry a unit, as in 6.5um."""
    beam: str | None
    """parallel, fan or cone. Default: the file's, or fan if the two distances are known."""
    source_distance: float | str | None
    """Fan or cone: the distance from the source to the axis (SOD)."""
    detector_distance: float | str | None
    """Fan or cone: the distance from the source to the detector (SDD)."""
    detector: str | None
    """Fan or cone: flat, or arc for one that curves about the source. Ray spacing is then along it."""
    center_row: float | None
    """Cone: the row of the central ray, from 0. Default: the middle, unless the data prove another."""
    row_spacing: float | str | None
    """Cone: the height of a row. Default: the ray spacing."""
    slant: float | None
    """How far the central ray points upwards, as in laminography."""
    yaw: float | None
    """How far the detector is turned about its upright, higher columns away from the source."""
    pitch: float | str | None
    """Helical scan: how far source and detector rise in one turn."""
    vectors: Any
    """Twelve numbers for each view: source or ray direction, detector middle, ray step, row step."""


class _Shared3(TypedDict, total=False):
    views: slice | str | int | None
    """The views to use, as in Python."""


class _Shared4(TypedDict, total=False):
    threads: int | None
    """The most threads to use. Default: every core that the process may use."""
    scheduler: Any
    """Run on the Dask cluster with this scheduler."""
    resume: bool | None
    """Keep what an interrupted run finished, and compute the rest."""


class _Shared5(TypedDict, total=False):
    overwrite: bool | None
    """Replace what an earlier run wrote."""
    quiet: bool | None
    """Show no progress and no summary."""


class _Shared6(TypedDict, total=False):
    phantom: Any
    """head (default), shepp-logan, modified-shepp-logan, discs, grains, binary, three-phases, smooth, foam, spikes, a
    table or an image.
    """
    noise: float | None
    """Gaussian noise relative to the data, such as 0.05."""
    photons: float | None
    """Poisson noise, at this count through air."""
    seed: int | None
    """Seeds the noise, and the discs unless they have a `phantom_seed`."""
    phantom_seed: int | None
    """Seeds a random phantom, apart from the noise. Default: 0."""
    features: int | None
    """How many grains, bumps, pores or spikes, or domains across."""
    preset: str | None
    """paper: the geometry of head_problem, with 63² pixels and 16 views."""
    n_rays: int | None
    """Rays in each view. Default: enough to see the object."""


class _Shared7(TypedDict, total=False):
    figures: Any
    """Write each figure as pdf or svg too, at its printed size. Default: png alone."""
    against: str | None
    """The curves' axis: iterations (default), or projections, their cost."""
    window: Sequence[float] | None
    """The values shown as black and white, such as 0.204 0.217 for the head's inner features."""
    metrics: Any
    """Your own measures of an image: functions f(x, truth), by name."""


class ReconstructKeywords(_Shared0, _Shared1, _Shared2, _Shared3, _Shared4, _Shared5, total=False):
    recipe: Any
    """Take the options from a TOML file, or from a result's record. Others given here override it."""
    method: Any
    """auto, fbp, tv, tv3d, tv-discrete, tv3d-discrete, landweber, cimmino, cav, drop, sart (or sirt), siht, iwgp, cgls,
    art, cart, os-sart, mlem, fista, or a function ``(A, b, **options)`` of your own. For a cone beam, fbp is Feldkamp
    (FDK). Default: auto, which chooses fbp, denoised fbp or tv from the data. Without a method, options that only suit
    SIRT, or `iterations` alone, give sart with momentum.
    """
    relaxation: Any
    """The step length: constant, line, optimal, psi1, psi2, psi1mod, psi2mod, λ itself, a multiple such as 1.5/rho, or
    a function. For art, cart and os-sart: λ, falling, or a function.
    """
    stop: Any
    """When to stop: auto, none, held-out, ncp, residual:TOL, change:TOL, discrepancy:NOISE[:FACTOR], monotone-
    error:NOISE[:FACTOR], or a function. Default: auto, but none if both `method` and `iterations` are given.
    """
    nonneg: bool | None
    """Keep every pixel at or above zero."""
    box: Sequence[float] | None
    """Keep every pixel within these bounds."""
    support: Any
    """Where the object may be: a circle fitted to its shadows, their hull (auto), or a mask of the image's shape."""
    materials: int | None
    """The object has this many materials besides air. It selects tv-discrete, which draws the image to them."""
    metal: float | str | None
    """Reduce metal artefacts. A number is the attenuation above which matter is metal."""
    ray_weights: Any
    """noise weights each ray by its counts. The default method does so by itself if the scan holds counts."""
    denoise: bool | None
    """Remove noise from the image, by what the even and the odd views disagree on."""
    constraint: Any
    """none, nonneg, box:LO:HI, or a function that projects onto a set."""
    frames: int | None
    """Cut a time series into frames of N views each. The result then has four axes."""
    memory: Any
    """The most memory to use, such as 2G. Default: half of what is free."""
    dtype: str | None
    """The result's number type: float32, uint16 or uint8."""
    window: Sequence[float] | None
    """The values that an integer type's range stands for. Default: from the whole volume."""
    report: bool | None
    """Write NAME.html beside the output: the image, the repairs, the estimates and each warning."""


class PrepareKeywords(_Shared1, _Shared2, _Shared3, total=False):
    pass


class SimulateKeywords(_Shared2, _Shared5, _Shared6, total=False):
    views: int | None
    """The number of views. Default: 180."""
    slices: int | None
    """Slices, each with its own noise. Default: 1, or for a cone beam the size."""
    raw: bool | None
    """Write counts with flats and darks, instead of line integrals."""


class CompareKeywords(_Shared0, _Shared1, _Shared2, _Shared5, _Shared6, _Shared7, total=False):
    method: Any
    """Methods, ours or yours; 'default' is reconstruct's. Default: the five SIRT weightings."""
    relaxation: Any
    """Relaxation rules. Default: psi2,optimal."""
    constraint: Any
    """none, nonneg, box:LO:HI, or your own. Default: none,nonneg."""
    name: str | None
    """The report's title."""
    stop: Any
    """A stopping rule for every run. Default: none, and then auto for comparison."""
    views: int | slice | str | None
    """The number of views. Default: 180. Or: The views to use, as in Python."""


class StudyKeywords(_Shared4, _Shared5, _Shared7, total=False):
    pass
