"""Until its callers have switched."""

from pnneuron.model.parameters import parameter_table as parameter_table
