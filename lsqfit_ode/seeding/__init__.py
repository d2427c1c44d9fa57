"""Starting values for corrfitter."""
