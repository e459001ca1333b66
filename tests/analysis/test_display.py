import pytest

from qcdstream.analysis.display import shortened


@pytest.mark.parametrize(
    "names",
    [
        {
            "PRESSÃO ATMOSFERICA MAX.NA HORA ANT. (AUT) (mB)": "MAX",
            "PRESSÃO ATMOSFERICA MIN. NA HORA ANT. (AUT) (mB)": "MIN",
            "TEMPERATURA MÍNIMA NA HORA ANT. (AUT) (°C)": "MÍNIMA",
        },
        {
            f"plant/north/line_{line}/pump_{pump}/bearing_temperature": f"{line} "
            for line in "AB"
            for pump in "12"
        },
        {"Temperature of the inlet water (°C)": "C", "Temperature of the inlet water (°F)": "F"},
    ],
)
def test_a_long_name_keeps_what_tells_it_apart(names):
    short = shortened(list(names))
    assert len(set(short)) == len(names)
    assert all(word in name and len(name) <= 26 for name, word in zip(short, names.values(), strict=True))


def test_names_that_no_words_tell_apart_stay_whole():
    names = [
        "flow from the north tank to the south tank",
        "flow from the south tank to the north tank",
        "-" * 40,
        "rain",
    ]
    assert shortened(names) == names
