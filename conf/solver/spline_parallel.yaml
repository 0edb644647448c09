# @component kweave.solvers.spline:spline
# solver=spline_al with a variable in every constraint, so that its updates are independent
# (Le 2017, 5.3.3).
defaults: [spline_al, _self_]
name: spline_parallel
form: parallel  # al, admm or parallel
