import re
import subprocess
import sys
from pathlib import Path

import dhproxy.model


def test_the_model_imports_no_other_part():
    sources = [path.read_text() for path in Path(dhproxy.model.__file__).parent.glob("*.py")]
    imported = re.findall(
        r"^\s*(?:from|import) ((?:dhproxy|loadgen)\.?\w*)", "".join(sources), re.M
    )
    assert set(imported) == {"dhproxy.model"}


def test_the_simulators_and_policies_load_nothing_of_the_model():
    program = (
        "import sys, dhproxy.lab.paper.simulator, dhproxy.lab.timed, dhproxy.policies.guarded; "
        "from dhproxy.policies.table import ONLINE, OFFLINE, policy_class; "
        "list(map(policy_class, ONLINE + OFFLINE)); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "dhproxy.policies.belady" in modules
    assert "dhproxy.model" not in modules
