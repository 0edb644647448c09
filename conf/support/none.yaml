# Every pixel is unknown.
name: none
