# @component kweave.components.gating:soft_states
# Soft gating across breathing states: a shot also counts, more weakly, for its neighbours.
name: soft_states
decay: 2.0  # a shot's weight is exp(-decay d), d states from its own
reach: 1    # states: beyond this it has none
