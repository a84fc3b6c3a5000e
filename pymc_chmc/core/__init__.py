"""The mathematics: kinetic energy, integrators and transition."""
