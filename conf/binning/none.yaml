# The shots are not sorted into frames or breathing states.
name: none
