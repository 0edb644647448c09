"""Image quality against a reference."""

import numpy as np
from skimage.metrics import structural_similarity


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
        scores = [structural_similarity(a, b, win_size=window, data_range=1) for a, b in frames]
        metrics["ssim"] = float(np.mean(scores))
    return metrics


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
