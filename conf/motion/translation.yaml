# @component kweave.components.motion:translation
# Each state's mean shift along the first axis is modelled, so that regularizers see aligned states.
name: translation
reference: 0  # the state that the others are aligned with
