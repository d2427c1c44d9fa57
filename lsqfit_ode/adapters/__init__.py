"""Starting values for other fitting packages."""
