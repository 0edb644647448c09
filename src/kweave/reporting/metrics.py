"""Image quality against a reference."""

import numpy as np


def quality(image: np.ndarray, reference: np.ndarray, ndim: int) -> dict[str, float]:
    """Compare two arrays whose last `ndim` axes are spatial. Nothing is rescaled or aligned.

    ``nrmse`` is complex, over all pixels. ``nrmse_object`` is of magnitudes, over the pixels above
    a tenth of the reference's peak. ``psnr`` and ``ssim`` are of magnitudes, relative to that peak.
    """
    peak = float(np.abs(reference).max()) or 1.0
    image, reference = image.astype(np.complex128) / peak, reference.astype(np.complex128) / peak
    found, truth = np.abs(image), np.abs(reference)
    inside = truth > 0.1
    metrics = {
        "nrmse": nrmse(image, reference),
        "nrmse_object": nrmse(found[inside], truth[inside]),
        "psnr": float(-10 * np.log10(max(np.mean((found - truth) ** 2), 1e-30))),
    }
    spatial = truth.shape[-ndim:]
    if min(spatial) < 7:  # too thin for the window: take the planes as frames
        spatial = spatial[-2:]
    if (window := min(7, min(spatial) - 1 | 1)) >= 3:
        frames = zip(found.reshape(-1, *spatial), truth.reshape(-1, *spatial), strict=True)
        scores = [_similarity(a, b, window) for a, b in frames]
        metrics["ssim"] = float(np.mean(scores))
    return metrics


def _similarity(a: np.ndarray, b: np.ndarray, window: int) -> float:
    """Return the mean SSIM of values up to 1, over every whole window (Wang et al. 2004)."""

    def mean(values: np.ndarray) -> np.ndarray:
        for axis, n in enumerate(values.shape):
            lines = values.swapaxes(0, axis)
            total = lines[window - 1 :].copy("K")
            for k in range(window - 1):
                total += lines[k : n - window + 1 + k]
            values = total.swapaxes(0, axis)
        return values / window**a.ndim

    first, second, unbiased = mean(a), mean(b), 1 / (1 - window**-a.ndim)
    product, squares = first * second, first**2 + second**2
    covariance = unbiased * (mean(a * b) - product)
    variances = unbiased * (mean(a * a + b * b) - squares)
    brightness = (2 * product + 0.01**2) / (squares + 0.01**2)
    return float((brightness * (2 * covariance + 0.03**2) / (variances + 0.03**2)).mean())


def border_error(image: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """Return the error in the outermost rows and columns, where periodic differences do harm."""
    border = np.ones(image.shape, bool)
    border[..., 1:-1, 1:-1] = False
    return (
        {"nrmse_border": nrmse(image[border], reference[border])} if reference[border].any() else {}
    )


def nrmse(found: np.ndarray, truth: np.ndarray) -> float:
    """Return ‖found − truth‖ / ‖truth‖."""
    return float(np.linalg.norm(found - truth) / (np.linalg.norm(truth) or np.nan))
