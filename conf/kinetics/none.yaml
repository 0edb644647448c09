# No kinetic model is fitted.
name: none
