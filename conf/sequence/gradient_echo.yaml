# @component kweave.io.export.pulseq:GradientEcho
# What trajectory.seq puts around each readout: a slice-selective pulse in 2D, a hard one in 3D.
name: gradient_echo
flip_angle: 15.0        # degrees
thickness: 5.0e-3       # m: the slice of a 2D trajectory
pulse_duration: 2.0e-3  # s
repetition_time: null   # s from one excitation to the next; null is the shortest
dead_time: 1.0e-4       # s kept free before and after the pulse and the ADC
recovery: null          # s between prephaser and readout; null waits if the nerve limit would cost the readout
spoil: null             # rewind, and spoil with a gradient and RF phase; null is true except for hardware=generic
spoiler_cycles: 4.0     # of phase across the slice, or across a voxel along z
phase_increment: 117.0  # degrees by which the step of the RF phase grows in each repetition
