"""What a device does beside the CPU, on simulated data."""
