# @component kweave.components.output:export
# Also write the image as NIfTI: magnitude and phase, with the voxel size.
name: nifti
formats: [nifti]  # any of nifti, cfl and mat
