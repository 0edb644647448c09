# No off-resonance.
name: none
