# @component kweave.components.data.tumour:tumour
# A head under contrast, with a mottled tumour among enhancing scalp, muscle and vessels.
name: tumour
shape: [96, 112]         # pixels: [y, x] or [z, y, x]
fov: 0.22                # m: one length, or one for each axis
frames: 48               # in each of which the object stands still
duration: 240.0          # s, of the scan
arrival: 30.0            # s: when the bolus reaches the artery; tissue follows up to 4 s later
aif: parker              # population, parker, or a CSV file with time and aif (mM in plasma)
flow: null               # 1/min: a plasma flow, for the two-compartment exchange model; null is extended Tofts
repetition_time: 5.0e-3  # s
flip_angle: 15.0         # degrees
