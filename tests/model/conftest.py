import pytest

import pnneuron as pn


@pytest.fixture
def parameter_values():
    """Return a function from a model to the value of each name in its `parameter_table`."""
    return lambda model: pn.parameter_table(model).set_index("name")["value"].to_dict()
