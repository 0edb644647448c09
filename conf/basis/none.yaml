# Every frame is unknown.
name: none
