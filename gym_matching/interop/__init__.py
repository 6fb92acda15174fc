"""Other people's agents, in the environments that they wrap for them, and turning anything into a `Policy`."""
