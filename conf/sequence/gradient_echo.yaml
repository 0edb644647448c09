# @component kweave.io.export.pulseq:GradientEcho
# What trajectory.seq puts around each readout: a slice-selective pulse in 2D, a hard one in 3D.
name: gradient_echo
flip_angle: 15.0        # degrees
thickness: 5.0e-3       # m: the slice of a 2D trajectory
pulse_duration: 2.0e-3  # s
repetition_time: null   # s from one excitation to the next; null is the shortest
dead_time: 1.0e-4       # s kept free before and after the pulse and the ADC
