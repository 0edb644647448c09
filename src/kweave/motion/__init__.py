"""Breathing: navigators, bins of the breathing cycle, and the motion between them."""
