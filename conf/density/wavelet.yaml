# @component kweave.sampling.densities:wavelet
# The target sampling density that is optimal for images that are sparse in wavelets.
name: wavelet
family: sym8  # haar, dbN, symN or coifN
levels: 4     # number of scales
