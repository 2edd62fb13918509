"""The benchmark behind scripts/bench. It prints one line for each figure."""

import argparse
import os
import statistics
from collections import defaultdict
from pathlib import Path

from parts import PARTS, Part


def number(figure: float) -> str:
    return f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"


def spread(figures: list[float]) -> str:
    median = number(statistics.median(figures))
    if len(figures) == 1:
        return median
    return f"{median} ({number(min(figures))} to {number(max(figures))})"


def run(part: Part, builds: list[str], rounds: int) -> None:
    """The builds and their peers take turns, because a shared machine's speed swings."""
    table: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for turn in range(rounds):
        peers = part.peers()
        for name, figure in peers.items():
            table[name][builds[0]].append(figure)
        for build in builds[:: -1 if turn % 2 else 1]:
            for name, figure in part.measure(build, peers):
                table[name][build].append(figure)
    for name, by_build in table.items():
        columns = [by_build[build] for build in builds if build in by_build]
        cells = [spread(column) for column in columns]
        if len(columns) == 2 and all(columns[1]):
            cells.append(spread([new / old for new, old in zip(*columns, strict=True)]))
        print(f"{name:<72}", *(f"{cell:<32}" for cell in cells), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--rounds", type=int, help="how often to measure each part")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {', '.join(unknown)}")
    builds = [os.environ[name] for name in ("EMGD", "EMGD_AGAINST") if name in os.environ]
    if len(builds) == 2:
        print(f"{'':<72} {'this build':<32} {Path(builds[1]).name:<32} ratio")
    for name in options.parts or PARTS:
        run(PARTS[name], builds, options.rounds or PARTS[name].rounds)


if __name__ == "__main__":
    main()
