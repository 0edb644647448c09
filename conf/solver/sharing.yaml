# @component kweave.sampling.sharing:sharing
# Data sharing: each frame borrows what it lacks from other frames, without iteration or regularizer.
name: sharing
max_iter: 1   # it takes one step
method: auto  # nearest or keyhole on a Cartesian grid, kwic for shots; auto is nearest or kwic
keyhole: 16   # samples: width of the centre that the keyhole method renews
