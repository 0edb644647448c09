# @component kweave.components.race:Race
# Record each iterate's distance to the minimizer, which a long, untimed run of admm, or of cg, finds.
name: minimizer
iterations: 1000  # of that run
target_db: -40    # dB: the time and the iterations to this distance become metrics
