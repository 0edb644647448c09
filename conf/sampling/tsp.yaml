# @component kweave.components.sampling:tsp
# A travelling-salesman tour from the centre, in 2D or 3D, whose samples follow `density`.
name: tsp
cities: 10000       # cities of a tour
acceleration: null  # if set, choose the cities so that the grid's lines are this many times longer
shots: 1            # equally long pieces that a tour is cut into
samples: null       # samples on a shot; null spaces them half a cell apart
tours: 1            # number of independent tours
