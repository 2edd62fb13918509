"""The trial behind scripts/pumping. Each shape attacks each user once for every four seeds."""

import argparse
import csv
import os
import subprocess
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from random import Random
from statistics import mean

from attacks import INFORMED, USUAL, Fraudster
from genuine import DAY, Message, traffic, users

HEADINGS = ["## Pumping\n", "## Pumping, with confirmations\n"]
SHAPES = USUAL | INFORMED
# A Monday's midnight.
START = 1_767_571_200
# The shares of the attack and of the genuine messages that were refused or delayed.
Result = tuple[float, float]


def recipe(heading: str) -> str:
    manual = (Path(__file__).parent / "../../docs/recipes.md").read_text()
    return manual.split(heading)[1].split("```cfg\n")[1].split("```")[0]


def write(path: Path, messages: list[Message]) -> None:
    with path.open("w") as file:
        file.write("time,user,source,destination,text,confirmed\n")
        for time, user, number, confirmed, _ in messages:
            when = "" if confirmed is None else f"{START + confirmed:.3f}"
            file.write(f"{START + time:.3f},{user},Login,{number},Your code is 4711,{when}\n")


def judge(directory: Path, heading: str, messages: list[Message], first: float) -> Result:
    (directory / "server.cfg").write_text(recipe(heading))
    command = [os.environ["EMGD"], "--dir", ".", "simulate", "traffic.csv", "--rows", "rows.csv"]
    subprocess.run(command, cwd=directory, check=True, stdout=subprocess.DEVNULL)
    with (directory / "rows.csv").open() as file:
        rows = csv.reader(file)
        verdict = next(rows).index("verdict")
        stopped = {int(row[0]) - 2 for row in rows if row[verdict] in ("reject", "delay")}
    counted = [(it.is_attack, n in stopped) for n, it in enumerate(messages) if it.time >= first]
    attack, genuine = ([is_so for kind, is_so in counted if kind == it] for it in (True, False))
    return sum(attack) / len(attack), sum(genuine) / len(genuine)


def play(options: argparse.Namespace, seed: int) -> dict[str, list[Result]]:
    random, first, results = Random(seed), options.quiet * DAY, {}
    everybody = users(random)
    genuine = traffic(random, everybody, options.quiet)
    for number, (name, shape) in enumerate((USUAL if options.usual else SHAPES).items()):
        attack = shape(Fraudster(random, everybody[(seed + number) % len(everybody)]))
        moved = [
            it._replace(time=it.time + first, confirmed=it.confirmed and it.confirmed + first)
            for it in attack
        ]
        messages = sorted(genuine + moved, key=lambda it: it.time)
        if options.keep:
            write(options.keep / f"seed{seed}-shape{number + 1}.csv", messages)
        with tempfile.TemporaryDirectory() as directory:
            write(Path(directory) / "traffic.csv", messages)
            results[name] = [judge(Path(directory), it, messages, first) for it in HEADINGS]
    return results


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/pumping")
    parser.add_argument("seeds", nargs="*", type=int, default=[101, 102, 103, 104])
    parser.add_argument("--quiet", type=int, default=14, help="the days before the attacks")
    parser.add_argument("--usual", action="store_true", help="only the seven usual shapes")
    parser.add_argument("--keep", type=Path, help="a directory to write the traffic to")
    options = parser.parse_args()
    table: dict[str, list[list[Result]]] = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for results in pool.map(partial(play, options), options.seeds):
            for name, result in results.items():
                table[name].append(result)
    table["Mean of the usual shapes"] = [run for name in USUAL for run in table[name]]
    print(f"{'':<42} {'stopped':>8} {'genuine':>8}   with confirmations")
    for name, runs in table.items():
        shares = [mean(run[which][part] for run in runs) for which in (0, 1) for part in (0, 1)]
        print(f"{name:<42}", *(f"{share:>8.2%}" for share in shares))


if __name__ == "__main__":
    main()
