"""What the figures of studies and hubs share."""

from matplotlib.figure import Figure

from jaxfts.results.plots.fonts import legible

COLOURS = 10  # in Matplotlib's default cycle


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def finished(figure: Figure) -> Figure:
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return legible(figure)
