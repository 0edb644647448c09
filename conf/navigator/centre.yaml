# @component kweave.components.navigator:centre_navigator
# Breathing from the centre of k-space: coil clustering, PCA and removal of the contrast envelope.
name: centre
band: [0.1, 0.5]  # Hz between which breathing is sought
agreement: 0.9    # correlation from which two coils belong to one cluster
invert: false     # the side on which the trace rests is taken as exhaled; true takes the other
