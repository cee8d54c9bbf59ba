"""The benchmark's tables and plot."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure as Canvas

from benchmarks.figures import Figure, Findings, SamplerRow
from jaxfts.benchmarking.agreement import RELIABLE_ESS
from jaxfts.benchmarking.plot import number

_QUANTITIES = {"forecast": "Forecast", "r": "Dispersion r", "slowest": "Slowest parameter"}
_COLOURS = {"jaxfts": "#0072B2", "paper": "#56B4E9", "numpy": "#999999"}
_COLOURS |= {"numpyro": "#E69F00", "nutpie": "#009E73", "stan": "#CC79A7"}


def markdown(findings: Findings, setting: str) -> str:
    parts = [setting]
    if findings.figures:
        header = ["measure", "result", "must", "aim", "verdict", "detail"]
        parts.append(_table(header, map(_figure_cells, findings.figures)))
    if findings.samplers:
        header = ["case", "sampler", "draws", "time, s", "compile, s", "memory, GB"]
        header += [
            "forecast ESS",
            "R-hat",
            "forecast ESS/s",
            "r ESS/s",
            "slowest ESS/s",
            "agreement",
        ]
        parts.append(_table(header, map(_sampler_cells, findings.samplers)))
        parts.append(f"~ marks a rate that rests on an ESS below {RELIABLE_ESS}, and so is rough.")
    return "\n\n".join(parts + findings.notes) + "\n"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _figure_cells(figure: Figure) -> list[str]:
    def target(value: float | None) -> str:
        return "" if value is None else f"{'≤' if figure.at_most else '≥'} {number(value)}"

    result = number(figure.value) + figure.unit
    if figure.error is not None:
        result += f" ± {figure.error:.2f}"
    targets = target(figure.must), target(figure.aim)
    return [figure.measure, result, *targets, figure.verdict, figure.detail]


def _rate(row: SamplerRow, quantity: str) -> str:
    return ("~" if row.effective[quantity] < RELIABLE_ESS else "") + number(row.rate(quantity))


def _sampler_cells(row: SamplerRow) -> list[str]:
    return [
        row.case,
        row.sampler,
        f"{row.chains} × {row.draws:,}",
        f"{row.seconds:.1f}",
        f"{row.compile_seconds:.1f}",
        f"{row.gigabytes:.2f}",
        number(row.effective["forecast"]),
        f"{row.effective['rhat']:.2f}",
        _rate(row, "forecast"),
        _rate(row, "r"),
        f"{_rate(row, 'slowest')} (`{row.effective['slowest_name']}`)",
        _agreement(row),
    ]


def _agreement(row: SamplerRow) -> str:
    gap = "" if row.gap is None else f" ({row.gap:.1f} s.e., limit {row.limit:.1f})"
    divergences = "" if row.divergences is None else f"; {row.divergences} divergences"
    return row.agreement + gap + divergences


def plot(rows: Sequence[SamplerRow], setting: str, path: Path) -> None:
    """Effective draws a second on a log scale; a hollow mark is a rough estimate."""
    rows = [row for row in rows if row.sampler in _COLOURS]
    canvas = Canvas(figsize=(10, 1.8 + 0.27 * len(rows)), layout="constrained")
    axes = canvas.subplots(1, len(_QUANTITIES), sharex=True, sharey=True)
    cases = list(dict.fromkeys(row.case for row in rows))
    heights = [-index - 0.7 * cases.index(row.case) for index, row in enumerate(rows)]
    for panel, (quantity, title) in zip(axes, _QUANTITIES.items(), strict=True):
        for height, row in zip(heights, rows, strict=True):
            colour, spot = _COLOURS[row.sampler], (row.rate(quantity), height)
            face = colour if row.effective[quantity] >= RELIABLE_ESS else "white"
            panel.plot(*spot, "o", color=colour, markerfacecolor=face, markersize=7)
            panel.annotate(
                _rate(row, quantity), spot, (7, -3), textcoords="offset points", fontsize=8
            )
        panel.set(xscale="log", title=title, xlabel="effective draws a second", xmargin=0.22)
        panel.set_ymargin(0.08)
        panel.grid(color="0.92")
        panel.spines[["top", "right"]].set_visible(False)
    axes[0].set_yticks(heights, [f"{row.case}, {row.sampler}" for row in rows])
    note = f"Warm-up included. Hollow: rough, from an ESS below {RELIABLE_ESS}.\n{setting}"
    canvas.supxlabel(note, fontsize=7, color="0.3", wrap=True)
    canvas.savefig(path, dpi=130, format="png")
