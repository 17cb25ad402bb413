import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from bayessir.methods.registry import METHODS
from comparisons.reporting import render, style
from comparisons.reporting.document import Document, Picture


def test_a_band_keeps_its_colour_in_a_small_file(tmp_path):
    figure, axes = style.panels(12, 4)
    days = np.arange(30)
    for axis, method in zip(axes, METHODS, strict=False):
        style.band(axis, days, np.sin(days), [np.full(30, -9), np.full(30, 9)], style.colour(method))
    render.write_markdown(Document("Bands", "", [Picture("bands", figure, "")]), tmp_path)
    stored = np.asarray(Image.open(tmp_path / "bands.png").convert("RGB"))
    figure.set_dpi(stored.shape[1] / figure.get_figwidth())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()

    def commonest(pixels):
        colours, counts = np.unique(pixels[..., :3].reshape(-1, 3), axis=0, return_counts=True)
        return set(map(tuple, colours[np.argsort(-counts)[:13]]))

    assert commonest(stored) == commonest(np.asarray(canvas.buffer_rgba()))
