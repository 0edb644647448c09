# @component kweave.components.output:export
# Also write the image and any parameter maps as NIfTI, with their place in the patient.
name: nifti
formats: [nifti]  # any of nifti, dicom, cfl and mat
