"""Draws the output of `ratios --json`, read from standard input, as an SVG on standard output."""

import json
import math
import sys

LEFT, WIDTH, ROW, TOP = 270, 560, 21, 62
LOW, HIGH = 1 / 16, 128.0


def position(ratio: float) -> float:
    return LEFT + WIDTH * math.log(ratio / LOW) / math.log(HIGH / LOW)


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{words}</text>'


def main() -> None:
    fastest: dict[str, tuple[float, str]] = {}
    for pair in map(json.loads, sys.stdin):
        entry = (float(pair["ratio"]), str(pair["versus"]))
        fastest[pair["case"]] = min(entry, fastest.get(pair["case"], entry))

    bottom = TOP + ROW * len(fastest)
    print(f'<svg xmlns="http://www.w3.org/2000/svg" width="900" height="{bottom + 12}"')
    print('font-family="sans-serif" font-size="13"><rect width="100%" height="100%" fill="#fff"/>')
    print(text(LEFT, 22, "The fastest rival's time over Kalmanac's: right of 1 is faster"))
    for tick in (0.0625, 0.125, 0.25, 0.5, 1, 2, 4, 8, 16, 32, 64, 128):
        x, ink = position(tick), "#222" if tick == 1 else "#e4e4e4"
        print(f'<path d="M{x:.0f} {TOP - 6}V{bottom}" stroke="{ink}"/>')
        print(text(x, TOP - 12, f"{tick:g}", "middle"))
    for row, (case, (ratio, versus)) in enumerate(fastest.items()):
        y, ink = TOP + ROW * row, "#0072b2" if ratio >= 1 else "#d55e00"
        start, end = sorted((position(1), position(ratio)))
        print(f'<rect x="{start:.0f}" y="{y}" width="{end - start:.1f}" height="15" fill="{ink}"/>')
        print(text(10, y + 12, case), text(135, y + 12, versus))
        print(text(end + 5, y + 12, f"{ratio:.2f}"))
    print("</svg>")


if __name__ == "__main__":
    main()
