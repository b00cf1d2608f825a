import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def figures(tmp_path, monkeypatch):
    """Work in an empty folder, and render every figure that a test leaves open."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()
    finally:
        plt.close("all")
