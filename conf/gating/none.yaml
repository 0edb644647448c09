# Every sample has the same weight.
name: none
