"""What is estimated from a scan before it is reconstructed."""
