# @component kweave.components.data.objects:brainweb
# The BrainWeb phantom (Collins et al. 1998): an official raw file, or a volume of its labels.
name: brainweb
path: null     # the file; null downloads the normal phantom once into the cache
url: https://brainweb.bic.mni.mcgill.ca/cgi/brainweb1?do_download_alias=phantom_1.0mm_normal_crisp&format_value=raw_byte&zip_value=gnuzip&download_for_real=%5BStart+download%21%5D  # where it is downloaded from
key: null      # the array, if the file holds several
axes: null     # the array's axes; null is xyz in MATLAB and NIfTI files and zyx in NumPy's and in cell arrays
shape: null    # pixels to resample to; three lengths take the whole volume
fov: null      # m; null follows from the voxel size
contrast: t1   # t1, t2 or pd
slice: middle  # the index of an axial slice, middle, or all
