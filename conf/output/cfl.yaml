# @component kweave.components.output:export
# Also write the image as BART's .cfl and .hdr.
name: cfl
formats: [cfl]  # any of nifti, dicom, cfl and mat
