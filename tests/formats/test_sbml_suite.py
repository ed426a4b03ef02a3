"""A few cases of each kind from the SBML Test Suite, through the tool that runs them all."""

import subprocess
import sys

from tests.support import ROOT

TOOL = ROOT / "tools/sbml_suite.py"
RIGHT = {
    "algebraic rules": [40, 550, 1482, 1576],
    "comp": [1128, 1156, 1356],
    "rateOf": [1254, 1322, 1462],
    "delay": [938, 1320, 1400, 1454],
    "triggers": [26, 1284, 1510, 1594],
    "delayed events": [1324, 1508, 1678, 1756],
    "priorities": [934, 1336],
    "compartments and stoichiometries": [1444, 1506, 1780],
    "elements with no formula": [1244, 1600],
}
REFUSED = [28, 952, 982]


def test_the_suite_is_right_or_refused(public_data):
    right = [number for numbers in RIGHT.values() for number in numbers]
    command = [sys.executable, TOOL, "--verbose", *map(str, right + REFUSED)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    verdicts = {int(line[:5]): line.split()[1] for line in lines if line[:5].isdigit()}
    assert verdicts == dict.fromkeys(right, "right") | dict.fromkeys(REFUSED, "refused")
