import re
from pathlib import Path

import dhproxy.model


def test_the_model_imports_no_other_part():
    sources = [path.read_text() for path in Path(dhproxy.model.__file__).parent.glob("*.py")]
    imported = re.findall(
        r"^\s*(?:from|import) ((?:dhproxy|loadgen)\.?\w*)", "".join(sources), re.M
    )
    assert set(imported) == {"dhproxy.model"}
