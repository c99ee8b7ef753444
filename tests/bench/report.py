"""Results as Markdown tables and SVG charts."""

import re
from html import escape
from pathlib import Path
from statistics import median

Rows = dict[str, dict[str, list[float]]]  # samples, by row and then by contender

COLOURS = ["#1f6feb", "#cf4a3c", "#8a63d2", "#9a8a24", "#57606a"]


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def cell(samples: list[float] | None) -> str:
    if not samples:
        return ""
    middle = median(samples)
    spread = f" ±{(max(samples) - min(samples)) / 2 / middle:.0%}" if len(samples) > 1 else ""
    return number(middle) + spread


def names_in(rows: Rows) -> list[str]:
    return list(dict.fromkeys(name for row in rows.values() for name in row))


def table(rows: Rows) -> str:
    names = names_in(rows)
    if len(names) == 1:
        lines = [f"| {title} | {cell(row[names[0]])} |" for title, row in rows.items()]
        return "\n".join([f"| | {names[0]} |", "|---|--:|", *lines])
    firn, peer, *_ = names
    lines = [f"| | {' | '.join(names)} | {peer} ÷ {firn} |", "|---|" + "--:|" * (len(names) + 1)]
    for title, row in rows.items():
        ratio = f"{median(row[peer]) / median(row[firn]):,.2f}" if peer in row and firn in row else ""
        lines.append(f"| {title} | {' | '.join(cell(row.get(name)) for name in names)} | {ratio} |")
    return "\n".join(lines)


def chart(rows: Rows) -> str:
    """Each contender's speed as a multiple of the first peer's."""
    names = names_in(rows)
    speeds = {title: {name: median(row[names[1]]) / median(samples) for name, samples in row.items()}
              for title, row in rows.items()}
    scale = 420 / max(speed for row in speeds.values() for speed in row.values())
    parts, y = [f'<text x="10" y="20" font-weight="bold">Speed as a multiple of {escape(names[1])}</text>'], 36
    for title, row in speeds.items():
        parts.append(f'<text x="230" y="{y + 11}" text-anchor="end">{escape(title)}</text>')
        for name, speed in row.items():
            colour = COLOURS[names.index(name) % len(COLOURS)]
            parts.append(f'<rect x="240" y="{y}" width="{speed * scale:.0f}" height="12" fill="{colour}"/>'
                         f'<text x="{245 + speed * scale:.0f}" y="{y + 10}" font-size="11">'
                         f'{speed:.1f} {escape(name)}</text>')
            y += 14
        y += 10
    return (f'<svg xmlns="http://www.w3.org/2000/svg" width="800" height="{y}" font-family="sans-serif" '
            f'font-size="13">\n<rect width="100%" height="100%" fill="white"/>\n' + "\n".join(parts) + "\n</svg>\n")


def publish(blocks: dict[str, str], docs: Path) -> None:
    """Replaces what stands between <!-- name --> and <!-- end --> in the manual."""
    for page in docs.glob("*.md"):
        page.write_text(re.sub(r"(<!-- (\w+) -->\n)(.*?)(<!-- end -->)",
                               lambda m: m[1] + blocks[m[2]] + "\n" + m[4] if m[2] in blocks else m[0],
                               page.read_text(), flags=re.DOTALL))
