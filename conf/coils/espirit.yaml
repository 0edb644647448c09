# @component kweave.components.coils:Espirit
# Maps estimated from the centre of k-space (Uecker et al. 2014).
name: espirit
count: 8         # birdcage coils, if the data are simulated
calibration: 24  # largest width of the centre that is used, in samples
kernel: 6        # largest width of the k-space patches, in samples
threshold: 0.02  # singular values under this share of the largest are noise
crop: 0.8        # maps are zero where the eigenvalue is under this, and no signal shows; 0 keeps all
pixels: 65536    # a large image has its maps found at so many pixels at most, and interpolated; null never
