"""From files and frames of any kind to tables of cells."""
