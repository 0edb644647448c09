# @component kweave.components.basis:from_file
# Your own functions of time, real or complex. The series stays within their span.
name: file
path: null  # an array of (frame, function); null with a key is the data's own file
key: null   # the array, if there are several
rank: null  # keep the first so many functions; null keeps all
