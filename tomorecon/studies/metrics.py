"""How close an image is to the truth."""

import numpy as np
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from tomorecon.arrays import Array


def relative_error(values: Array, truth: Array) -> float:
    """Return ``‖values - truth‖ / ‖truth‖``, or the plain distance if the truth is zero."""
    truth = truth.astype(float, copy=False)
    return float(np.linalg.norm(values - truth) / (np.linalg.norm(truth) or 1))


def image_metrics(image: Array, truth: Array) -> dict[str, float | None]:
    """Return the relative error, the PSNR in dB and the SSIM, the last two over the truth's range of values."""
    image, span = image.astype(float), float(np.ptp(truth)) or 1.0
    window = min(7, min(truth.shape) - 1 | 1)
    with np.errstate(divide="ignore"):  # a perfect image has an infinite PSNR
        psnr = float(peak_signal_noise_ratio(truth, image, data_range=span))
    ssim = float(structural_similarity(truth, image, data_range=span, win_size=window)) if window >= 3 else None
    return {"error": relative_error(image, truth), "psnr": psnr, "ssim": ssim}
