"""A whole network as a function of its inputs."""
