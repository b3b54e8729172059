import pytest


@pytest.fixture(autouse=True)
def unrendered(monkeypatch, request):
    """Most of a small sweep's time goes into drawing its figures."""
    if "figure" not in request.node.name:
        monkeypatch.setattr("pnneuron.sweeps.outcomes._MAX_FIGURES", 0)
