import json

import pytest

from dhproxy.errors import DhproxyError
from dhproxy.lab.extra import require


def test_returns_the_module():
    assert require("json") is json


def test_names_the_missing_library_and_the_fix():
    with pytest.raises(DhproxyError, match=r"needs absent_library.*pip install '\.\[lab\]'$"):
        require("absent_library")
