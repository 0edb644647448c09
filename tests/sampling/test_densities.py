import numpy as np
import pytest
import pywt

from kweave.errors import InputError
from kweave.sampling import densities


@pytest.mark.parametrize(("shape", "family"), [((32, 48), "sym4"), ((8, 16, 12), "haar")])
def test_the_wavelet_density_is_the_largest_coherence(shape, family):
    bands = pywt.wavedecn(np.zeros(shape), family, "periodization", level=2)
    spectra = []
    for band in [bands[0], *(band for level in bands[1:] for band in level.values())]:
        band.flat[1] = 1
        atom = pywt.waverecn(bands, family, "periodization")
        spectra.append(np.abs(np.fft.fftshift(np.fft.fftn(atom))) ** 2)
        band.flat[1] = 0
    expected = np.max(spectra, 0)
    found = densities.wavelet(shape, family=family, levels=2)
    np.testing.assert_allclose(found, expected / expected.sum(), atol=1e-12)


def test_points_are_drawn_in_the_cells_of_a_centred_grid():
    density = np.zeros((5, 8))
    density[2, 4], density[1, 7] = 0.25, 0.75
    points = densities.draw(density, np.random.default_rng(0).random((4000, 3)))
    cells, counts = np.unique((points * [5, 8] / (2 * np.pi)).round(), axis=0, return_counts=True)
    assert cells.tolist() == [[-1, 3], [0, 0]]
    assert counts / 4000 == pytest.approx([0.75, 0.25], abs=0.02)


@pytest.mark.parametrize("values", [[0, 0], [1, -1], [1, 1j]])
def test_what_is_no_density_is_refused(values):
    with pytest.raises(InputError, match="a density is"):
        densities.normalized(np.array([values]))
