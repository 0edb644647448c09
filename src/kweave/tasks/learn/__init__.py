"""``task=learn``, and the measurement of its gradients."""
