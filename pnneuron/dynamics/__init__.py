"""A cell or network as a dynamical system: its equations, settling, equilibria, and orbits with their adjoint."""
