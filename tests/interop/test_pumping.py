"""The manual's two recipes on one seed of the synthetic traffic."""

import subprocess
import sys

from conftest import HERE


def test_the_recipes_stop_the_attacks_and_spare_the_genuine():
    trial = [sys.executable, "-B", HERE / "../../scripts/pumping_trial/trial.py", "--usual", "1"]
    means = subprocess.check_output(trial, text=True).splitlines()[-1].split()[-4:]
    stopped, genuine, stopped_too, genuine_too = (float(it.rstrip("%")) for it in means)
    assert stopped >= 90 and genuine <= 1.5
    assert stopped_too >= 97 and genuine_too <= 0.6
