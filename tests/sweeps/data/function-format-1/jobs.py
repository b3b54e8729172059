from types import SimpleNamespace

CONFIG = SimpleNamespace(scale=2)
OFFSET = 1


def job(g):
    return {"y": g * CONFIG.scale + OFFSET}
