"""Solutions as GVars: their states, their tables and their stored form."""
