# Optical flow, if a regularizer or the forward model needs to know the motion.
name: auto
