# Images are written as .npy alone.
name: npy
