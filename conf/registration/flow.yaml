# @component kweave.components.registration:flow
# Sub-pixel motion along every axis, by TV-L1 optical flow (Zach et al. 2007).
name: flow
images: data     # data reconstructs each state from all its shots; truth takes the true first frame
gain: 1.0        # multiplies the fields; anything but 1 makes the model wrong on purpose
smoothness: 0.04 # weight of the field's total variation, for images of root mean square 1
detail: 3.0      # pixels: only the local contrast on this scale is compared; null compares intensities
