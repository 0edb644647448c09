# The object stays as it is.
name: none
