# @component kweave.components.motion:warp
# One breathing state is unknown, and the registration's fields warp it into the others.
name: warp
reference: 0       # the state that is unknown
still_phase: true  # the smooth phase, estimated from the data, stays in place as tissue moves
