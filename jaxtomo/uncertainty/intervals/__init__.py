"""The interval methods, one file each. The registry lists them."""
