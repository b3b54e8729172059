"""Compile NMODL, and load it into NEURON."""
