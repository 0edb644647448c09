# @component kweave.components.output:export
# Also write the magnitude and any parameter maps as DICOM series, marked for research.
name: dicom
formats: [dicom]  # any of nifti, dicom, cfl and mat
patient: null     # a DICOM file whose patient and study the series join; null names nobody
