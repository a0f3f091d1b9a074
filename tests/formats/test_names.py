import re
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamod.formats.names import escape


@pytest.mark.parametrize("name", ["GRACE-B", "ISS (ZARYA)", "1998-067A", "sat_1.2"])
def test_plain_names_stay(name):
    assert escape(name) == name


@given(st.text(min_size=1, max_size=10) | st.text("./ #+%\n", min_size=1, max_size=10))
def test_any_name_is_safe_and_can_be_recovered(name):
    text = escape(name)
    assert re.fullmatch(r"(?![. ])[\w ().%~-]+(?<![. ])", text, re.ASCII)
    assert unquote(text) == name


def test_long_names_fit_a_file_name_and_stay_apart():
    first, second = escape("ж" * 500 + "1"), escape("ж" * 500 + "2")
    assert first != second
    assert len(f"{first}.oem") < 255
