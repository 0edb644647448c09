# @component kweave.components.output:export
# Also write the image as a MATLAB file.
name: mat
formats: [mat]  # any of nifti, dicom, cfl and mat
