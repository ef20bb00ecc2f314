"""What happened to a bottom series once: closures, typos, shifts and endings."""
