"""A breathing trace from the centre of k-space (Le 2017, section 6.4.1.2; Feng et al. 2016)."""

import numpy as np
from scipy import fft, ndimage

from kweave.errors import InputError

Band = tuple[float, float]
# The components of a coil, or of the cluster, among which breathing is sought.
_CANDIDATES = 5
_HARMONICS = 6


def self_navigator(
    centres: np.ndarray,
    interval: float,
    angles: np.ndarray | None = None,
    band: Band = (0.1, 0.5),
    agreement: float = 0.9,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a trace that rises on breathing in, and the coils that it was taken from.

    Parameters
    ----------
    centres
        (coil, view, height): the samples at the centre of the plane, in ascending heights.
    interval, band
        The seconds between views, and the frequencies of breathing in Hz.
    angles
        Each spoke's angle. What depends on it is a fault of the gradients, and is removed.
    agreement
        The correlation from which two coils count as seeing the same motion.
    """
    views, rate = centres.shape[1], 1 / interval
    if rate < 4 * band[1] or views * interval < 1 / band[0]:
        raise InputError(
            f"{views} views in {views * interval:.3g} s cannot resolve breathing between "
            f"{band[0]:g} and {band[1]:g} Hz. Check binning.duration and navigator.band."
        )
    centres = centres / (np.abs(centres).max() or 1.0)
    if centres.shape[-1] > 1:  # the profile along z
        profiles = np.abs(np.fft.ifft(centres, axis=-1))
    else:
        profiles = np.concatenate([centres.real, centres.imag], -1)
    profiles = profiles.astype(float).swapaxes(0, 1)
    if angles is not None:
        profiles = _without_angles(profiles, angles)
    profiles = _low_pass(profiles, min(2.5 * band[1], 0.45 * rate), rate)
    own = [_breathing_component(coil, band, rate) for coil in profiles.swapaxes(0, 1)]
    coils = _cluster(np.stack(own), band, rate, agreement)
    trace = _breathing_component(profiles[:, coils].reshape(views, -1), band, rate)
    # A breath rests when it is out, so the trace's long tail is the inhaled side.
    fast = trace - _low_pass(trace, band[0], rate)
    return without_envelope(trace * (np.sign(np.mean(fast**3)) or 1), band, rate), coils


def without_envelope(trace: np.ndarray, band: Band, rate: float) -> np.ndarray:
    """Undo what the contrast agent does to a trace: it lifts the baseline and scales the swing.

    The baseline runs through the exhaled ends. The swing is averaged over many breaths, so that a
    deep one stays deep.
    """
    fast = trace - _low_pass(trace, band[0], rate)
    breath = rate / _peak_frequency(fast, band, rate)
    lowest = ndimage.minimum_filter1d(fast, 2 * round(0.55 * breath) + 1)
    rests = np.flatnonzero((fast == lowest) & (fast < 0))
    if len(rests) < 2:
        raise InputError("the navigator found no breathing. Check binning.duration.")
    trace = trace - np.interp(np.arange(len(trace)), rests, trace[rests])
    return trace / (2.5 * ndimage.gaussian_filter1d(np.abs(trace), 3 * breath))


def _breathing_component(profiles: np.ndarray, band: Band, rate: float) -> np.ndarray:
    """Return the principal component of (view, feature) values that is most within the band.

    The components are those of the fast part. Their span is then searched for the mixture in which
    the slow changes of contrast cancel.
    """
    profiles = profiles - profiles.mean(0)
    fast = profiles - _low_pass(profiles, band[0], rate)
    left, strengths, _ = np.linalg.svd(fast, full_matrices=False)
    candidates = (left * strengths)[:, :_CANDIDATES]
    chosen = candidates[:, _band_power(candidates, band, rate).argmax()]
    ridge = 1e-3 * strengths[0] ** 2 * np.eye(profiles.shape[1]) + 1e-30
    return profiles @ np.linalg.solve(profiles.T @ profiles + ridge, profiles.T @ chosen)


def _cluster(traces: np.ndarray, band: Band, rate: float, agreement: float) -> np.ndarray:
    """Return the group of coils that agree and breathe most clearly (Zhang et al. 2016)."""
    units = traces / np.linalg.norm(traces, axis=1, keepdims=True).clip(1e-30)
    linked = np.abs(units @ units.T) >= min(agreement, 1 - 1e-9)
    return np.flatnonzero(linked[(linked @ _band_power(units.T, band, rate)).argmax()])


def _without_angles(profiles: np.ndarray, angles: np.ndarray) -> np.ndarray:
    waves = np.exp(1j * np.outer(angles, np.arange(1, _HARMONICS + 1)))
    design = np.concatenate([waves.real, waves.imag], 1)
    columns = profiles.reshape(len(profiles), -1)
    columns = columns - columns.mean(0)
    return (columns - design @ np.linalg.lstsq(design, columns)[0]).reshape(profiles.shape)


def _low_pass(values: np.ndarray, cutoff: float, rate: float) -> np.ndarray:
    """Filter along the first axis, without delay, and with the ends mirrored."""
    frequencies = np.arange(len(values)) * rate / (2 * len(values))
    gains = 1 / (1 + (frequencies / cutoff) ** 6)
    return fft.idct(gains * fft.dct(values.T)).T


def _band_spectrum(values: np.ndarray, band: Band, rate: float) -> tuple[np.ndarray, np.ndarray]:
    frequencies = np.fft.rfftfreq(len(values), 1 / rate)
    inside = (band[0] <= frequencies) & (frequencies <= band[1])
    return frequencies[inside], np.abs(np.fft.rfft(values, axis=0)[inside]) ** 2


def _band_power(values: np.ndarray, band: Band, rate: float) -> np.ndarray:
    return _band_spectrum(values, band, rate)[1].sum(0)


def _peak_frequency(trace: np.ndarray, band: Band, rate: float) -> float:
    frequencies, power = _band_spectrum(trace, band, rate)
    return float(frequencies[ndimage.gaussian_filter1d(power, 1.0).argmax()])
