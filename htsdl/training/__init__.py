"""Where and how networks are trained, for any network that owns its loss."""
