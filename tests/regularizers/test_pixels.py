import numpy as np
from oracles import relative_error


def test_l1_on_a_full_scan_is_soft_thresholding(run):
    scan = "data.shape=[21,24]", "sampling=full", "coils=none", "normalize=false"
    noisy = run(*scan, "solver=adjoint").image
    found = run(*scan, "regularizer=l1", "regularizer.l1.weight=0.2", "solver.tol=1e-6").image
    assert relative_error(found, noisy * np.maximum(1 - 0.2 / np.abs(noisy), 0)) < 1e-4
