# @component kweave.components.lesion:lesion
# Turns a still object into a contrast study: a round lesion enhances by the Tofts model.
name: moderate
ktrans: 0.6              # 1/min
kep: 2.0                 # 1/min
vp: 0.0                  # share of plasma in the lesion
radius: 0.015            # m
centre: [-0.3, 0.3]      # [y, x], from -1 to 1 over the field of view
t1: 1.0                  # s, before contrast
aif: population          # the aorta's curve: population, parker, or a CSV file with time and aif (mM in plasma)
hematocrit: 0.45         # share of cells in blood, for parker
arrival: 30.0            # s: when the bolus reaches the aorta
transit: 6.0             # s: mean of the exponential transport from the aorta to the lesion
duration: 240.0          # s, of the scan
frames: 96               # subframes, in each of which the object stands still
repetition_time: 4.6e-3  # s
flip_angle: 10.0         # degrees
relaxivity: 4.5          # 1/(mM s), of the agent
