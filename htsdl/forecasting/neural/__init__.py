"""Networks as forecasters."""
