"""The options that choose and tune a method."""

from dataclasses import dataclass
from typing import Any

from tomorecon.settings.values import (
    Options,
    anything,
    auto_or,
    bounds,
    name_or_function,
    number,
    number_or_other,
    option,
    switch,
    text,
    whole,
)


@dataclass(frozen=True)
class TuningOptions(Options):
    """Settings of a method"""

    momentum: bool | None = switch("Use Nesterov momentum in the SIRT family. Without --method, it selects sart.", None)
    start: str | None = option(
        text,
        "The first image: zero or fbp. Default: zero, but usually fbp for siht, iwgp, and sart without --method.",
        "NAME",
    )
    iterations: int | None = option(whole(), "The most passes over the data.", "N")
    tolerance: float | None = option(
        number(minimum=0), "The relative change at which a method with a prior counts as converged.", "X"
    )
    weight: float | str | None = option(
        auto_or(number(minimum=0)), "The regularisation weight of tv and tv3d, and τ of iwgp.", "auto|X"
    )
    huber: float | None = option(
        number(minimum=0), "For tv and tv3d: gradients below this stay smooth, which keeps texture.", "X"
    )
    sparsity: int | None = option(whole(), "How many coefficients siht keeps. Default: from the data.", "N")
    basis: Any = option(anything, "For siht and iwgp: pixels, dct, a wavelet such as db2, or your own.", "NAME")
    filter: str | None = option(
        text, "For fbp: ramp (Ram-Lak, the default), shepp-logan, cosine, hamming, hann.", "NAME"
    )
    subsets: int | None = option(whole(), "The number of ordered subsets, for os-sart and mlem.", "N")
    order: str | None = option(text, "For art: cyclic (default), symmetric, random, norm.", "NAME")
    damping: float | None = option(number(minimum=0), "Tikhonov damping, for cgls.", "X")
    model: str | None = option(
        text, "Projection model: linear, line, strip, fourier. Default: linear, or fourier for a large scan.", "NAME"
    )
    grazing: float | None = option(
        number(minimum=0), "Ignore rays shorter than this share of the longest. Default: 0.05.", "X"
    )
    weighting: Any = option(
        anything,
        "For sirt and os-sart: landweber, cimmino, cav, drop, sart, a pair (M, S), or a function of A that gives one.",
        "NAME",
    )
    prox: Any = option(anything, "For fista: a function prox(x, step), which may be a denoiser.", "FUNCTION")


@dataclass(frozen=True)
class MethodOptions(Options):
    """Method"""

    method: Any = option(
        name_or_function,
        "auto, fbp, tv, tv3d, tv-discrete, tv3d-discrete, landweber, cimmino, cav, drop, sart (or sirt), siht, iwgp, "
        "cgls, art, cart, os-sart, mlem, fista, or a function (A, b, **options) of your own. "
        "For a cone beam, fbp is Feldkamp (FDK). Default: auto, which chooses fbp, denoised fbp or tv from the data. "
        "Without a method, options that only suit SIRT, or --iterations alone, give sart with momentum.",
        "NAME",
    )
    relaxation: Any = option(
        number_or_other,
        "The step length: constant, line, optimal, psi1, psi2, psi1mod, psi2mod, λ itself, a multiple such as 1.5/rho, "
        "or a function. For art, cart and os-sart: λ, falling, or a function.",
        "RULE",
    )
    stop: Any = option(
        anything,
        "When to stop: auto, none, held-out, ncp, residual:TOL, change:TOL, discrepancy:NOISE[:FACTOR], "
        "monotone-error:NOISE[:FACTOR], or a function. "
        "Default: auto, but none if both --method and --iterations are given.",
        "RULE",
    )
    nonneg: bool = switch("Keep every pixel at or above zero.")
    box: tuple[float, float] | None = option(bounds, "Keep every pixel within these bounds.", "LO HI")
    support: Any = option(
        anything,
        "Where the object may be: a circle fitted to its shadows, their hull (auto), or a mask of the image's shape.",
        "circle|auto|FILE",
    )
    materials: int | None = option(
        whole(),
        "The object has this many materials besides air. It selects tv-discrete, which draws the image to them.",
        "N",
    )
    metal: float | str | None = option(
        auto_or(number(above=0)),
        "Reduce metal artefacts. A number is the attenuation above which matter is metal.",
        "auto|THRESHOLD",
    )
    ray_weights: Any = option(
        anything,
        "noise weights each ray by its counts. The default method does so by itself if the scan holds counts.",
        "noise|none",
    )
    denoise: bool = switch("Remove noise from the image, by what the even and the odd views disagree on.")
    constraint: Any = option(anything, "none, nonneg, box:LO:HI, or a function that projects onto a set.", "SET")


@dataclass(frozen=True)
class SolverSettings(Options):
    """A method with its settings"""

    chosen: MethodOptions
    tuning: TuningOptions
