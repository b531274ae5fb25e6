import subprocess
import sys

import jlm


def test_every_listed_name_loads_and_a_plot_says_what_it_needs():
    script = """
import pydoc, sys
sys.modules["matplotlib"] = None
from jlm import *
import jlm
print(JumpRegression.__name__ in pydoc.render_doc(jlm))
jlm.plot
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert result.stdout == "True\n"
    assert "jlm.plot needs matplotlib" in result.stderr.splitlines()[-1]
    assert "plot" in jlm.__all__
