"""Fonts for users' own words, which may be in a script that Matplotlib's default font lacks."""

import logging
from collections.abc import Iterator
from functools import cache

from matplotlib import font_manager, get_cachedir
from matplotlib.figure import Figure
from matplotlib.text import Text

_PLACEHOLDERS = "Last Resort"  # a font that has every character, each as a box


def legible(figure: Figure) -> Figure:
    """Give each text the installed fonts that its letters need, and say if there are none."""
    undrawable = []
    for text in figure.findobj(Text):
        words = text.get_text()
        if words.isascii():
            continue
        lacking = {ord(each) for each in words if each.isprintable()}
        lacking -= _characters(font_manager.findfont(text.get_fontproperties()))
        if not lacking:
            continue
        families = list(text.get_fontfamily())
        for family, characters in _installed():
            if lacking & characters:
                families.append(family)
                lacking -= characters
            if not lacking:
                break
        text.set(fontfamily=families, fontweight="normal")  # a bold face may have fewer letters
        if lacking:
            undrawable.append(words)
            text.set_text("".join(_escaped(x) if ord(x) in lacking else x for x in words))
    if undrawable:
        logging.getLogger("jaxfts").warning(
            "No installed font has the letters of %r, so the plot shows their codes. Install one "
            "that does, such as Noto Sans for that script, and delete Matplotlib's list of fonts "
            "in %s.",
            undrawable[0],
            get_cachedir(),
        )
    return figure


def _escaped(character: str) -> str:
    return f"<{ord(character):04X}>"


def _installed() -> Iterator[tuple[str, frozenset[int]]]:
    """Each family with its characters, plain sans-serif faces first."""
    fonts = [x for x in font_manager.fontManager.ttflist if _PLACEHOLDERS not in x.name]
    fonts.sort(key=lambda x: (x.style != "normal", x.weight != 400, "Sans" not in x.name, x.name))
    for family in dict.fromkeys(font.name for font in fonts):
        yield family, _characters(next(font.fname for font in fonts if font.name == family))


@cache
def _characters(file: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError):  # Matplotlib's list of fonts may outlive one
        return frozenset()
