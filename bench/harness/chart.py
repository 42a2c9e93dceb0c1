"""Steady rows per CPU second by job and engine, as an SVG bar chart."""

from harness import steady_rate
from harness.results import Results
from harness.tables import ENGINE_NAMES, JOB_TITLES

# Middle tones, because an image cannot know the colour of the page behind it.
TEXT, PEER = "#768390", "#9aa4af"
COLOURS = {"tidemark": "#1f8fd6", "tidemark-arrow": "#2bb3a3"}
WIDTH, BARS_LEFT, LONGEST_BAR = 640, 160, 410
LINE, BAR = 20, 14


def svg(results: Results) -> str:
    shapes, y = (
        [_text(0, LINE, "Steady rows per CPU second of the engine; each job has its own scale", 'font-size="14"')],
        LINE,
    )
    for job, title in JOB_TITLES.items():
        costs = {name: steady_rate.cost(each, steady_rate.engine_cpu) for name, each in results.rounds(job).items()}
        rates = {name: cost.rows_per_second for name, cost in costs.items() if cost.rows_per_second}
        if not rates:
            continue
        y += LINE + LINE // 2
        shapes.append(_text(0, y, title, 'font-weight="600"'))
        for engine, rate in sorted(rates.items(), key=lambda item: -item[1]):
            y += LINE
            length, colour = max(1, round(LONGEST_BAR * rate / max(rates.values()))), COLOURS.get(engine, PEER)
            shapes += [
                _text(BARS_LEFT - 8, y, ENGINE_NAMES[engine].replace("`", ""), 'text-anchor="end"'),
                f'<rect x="{BARS_LEFT}" y="{y - BAR + 2}" width="{length}" height="{BAR}" rx="2" fill="{colour}"/>',
                _text(BARS_LEFT + length + 6, y, f"{rate / 1e6:.2f} M" if rate >= 1e6 else f"{rate / 1e3:.0f} k"),
            ]
    height = y + LINE // 2
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" '
        f'role="img" font-family="system-ui, sans-serif" font-size="13" fill="{TEXT}">'
    )
    return "\n".join([opening, "<title>Rows per CPU second, by job and engine</title>", *shapes, "</svg>\n"])


def _text(x: int, y: int, text: str, *attributes: str) -> str:
    position = " ".join([f'x="{x}" y="{y}"', *attributes])
    return f"<text {position}>{text}</text>"
