"""The radiative transfer equation, by discrete ordinates and doubling."""
