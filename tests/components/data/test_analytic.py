import numpy as np
import pytest
from oracles import centred_fft, relative_error

from kweave.phantoms.shepp_logan import shepp_logan, shepp_logan_spectrum

PLAIN = "data=shepp_logan_analytic", "sampling=full", "coils=none", "solver=adjoint"


@pytest.mark.parametrize(
    ("shape", "refine", "tolerance"), [((21, 24), 40, 0.005), ((7, 8, 9), 16, 0.03)]
)
def test_the_spectrum_is_that_of_a_fine_drawing(shape, refine, tolerance):
    fine = centred_fft(shepp_logan(tuple(refine * n for n in shape)).numpy(), len(shape))
    starts = [refine * n // 2 - n // 2 for n in shape]
    centre = fine[tuple(slice(s, s + n) for s, n in zip(starts, shape, strict=True))]
    found = shepp_logan_spectrum(shape, [1] * len(shape))
    assert relative_error(found, centre / refine ** (len(shape) / 2)) < tolerance


def test_twice_the_field_of_view_samples_k_space_twice_as_densely(run):
    clean = *PLAIN, "noise.snr_db=null", "simulation.phase=0"
    tight = run(*clean, "data.shape=[20,25]").image
    wide = run(*clean, "data.shape=[40,25]", "data.fov=[0.44,0.22]").image
    assert relative_error(np.sqrt(2) * centred_fft(wide, 2)[::2], centred_fft(tight, 2)) < 1e-5


def test_the_rank_falls_with_smaller_support_and_smoother_phase(run):
    def rank(name, setting):
        options = "data.shape=[64,64]", "noise.snr_db=null", "simulation.phase=1.5"
        metrics = run(*PLAIN, *options, f"regularizer={name}", setting).metrics
        return metrics[f"{name}_effective_rank"]

    assert rank("loraks_c", "data.fov=0.66") < rank("loraks_c", "data.fov=0.22") - 5
    bandwidth = "simulation.phase_bandwidth"
    assert rank("loraks_s", f"{bandwidth}=0") < rank("loraks_s", f"{bandwidth}=3") - 10
