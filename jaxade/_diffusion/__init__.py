"""The Green's functions of diffusion theory, and where they hold."""
