"""Compiled loops for the CPU. Each has a plain form beside its operator."""
