# @component kweave.solvers.spline:spline
# solver=spline_al with one more variable between the image and its copy (Le 2017, 5.3.2).
defaults: [spline_al, _self_]
name: spline_admm
form: admm  # al, admm or parallel
