"""The manual's two recipes on one seed of the synthetic traffic. scripts/pumping has the means."""

import re
import subprocess
import sys

from conftest import HERE


def test_the_recipes_stop_each_shape_that_can_be_told_and_spare_the_genuine():
    trial = [sys.executable, "-B", HERE / "../../scripts/pumping_trial/trial.py", "--usual", "101"]
    *shapes, scattered, mean = (
        [float(share) for share in re.findall(r"([\d.]+)%", line)]
        for line in subprocess.check_output(trial, text=True).splitlines()[1:]
    )
    assert len(shapes) == 6
    assert all(stopped >= 90 and stopped_too >= 90 for stopped, _, stopped_too, _ in shapes)
    assert scattered[2] >= 90
    assert mean[1] <= 1.5 and mean[3] <= 0.6
