"""Every threshold of the package, with its reason. A file for each job."""
