"""Tasks wire the parts together. They hold no mathematics."""
