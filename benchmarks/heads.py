"""Real images on which no setting of task=learn was chosen, and built-in ones for choosing."""

from functools import cache

import nibabel
import numpy as np
import scipy.io
import torch
from harness import DATA

from kweave.operators.fourier.fft import fft, ifft, resize
from kweave.phantoms.brain import brain
from kweave.phantoms.physics import smooth_phase


@cache
def real(shape):
    """Return four heads and a knee at this shape, or one volume, each with a smooth phase."""
    b0, template = (nibabel.load(p).get_fdata() for p in sorted(DATA.glob("brain-volumes/*.gz")))
    if len(shape) == 3:
        return _placed([template.transpose(2, 1, 0)], shape)
    recovery = scipy.io.loadmat(DATA / "inversion-recovery/IR_demo.mat")["IRdata"].squeeze()
    knee = torch.from_numpy(scipy.io.loadmat(DATA / "knee/coronal_fatsat_2D_knee.mat")["kdata"])
    knee = resize(ifft(knee, 2).abs(), (332, 332))
    return _placed([recovery[..., -1], b0[..., 8, 0], template[85], template[:, 130], knee], shape)


@cache
def built_in(shape):
    """Return brains that no training draws."""
    contrasts = ["t1", "t2", "pd", "t1"][: 2 if len(shape) == 3 else 4]
    return _placed([brain(shape, k, contrast) for k, contrast in enumerate(contrasts)], shape)


def _placed(images, shape):
    found, ndim = [], len(shape)
    for seed, image in enumerate(images):
        square = resize(torch.from_numpy(np.array(image, np.float32)), [max(image.shape)] * ndim)
        fine = ifft(resize(fft(square + 0j, ndim), shape), ndim).abs()
        found.append(fine / fine.max() * smooth_phase(shape, np.random.default_rng(seed)))
    return found
