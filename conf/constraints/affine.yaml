# @component kweave.waveforms.constraints:Constraints
# What each designed or learned shot must do besides keeping to the limits. Times count from its first point.
name: affine
start: null                # centre, input (where the input starts), or [y, x] or [z, y, x] in 1/m
end: null                  # the same for the last point
echo_time: null            # s: when the shot passes the centre
repetition_time: null      # s: the shot is at the centre at every multiple of this
zero_initial_speed: false  # the first gradient sample is zero
moments: []                # the orders of the gradient moments that are nulled, such as [0, 1]
