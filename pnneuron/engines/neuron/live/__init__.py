"""A network as live NEURON sections: building, running and reading them."""
