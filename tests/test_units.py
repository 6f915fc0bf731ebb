import pytest

from learn_lu.errors import InputError
from learn_lu.units import Conversion, conversion, equivalent, find_conversion


@pytest.mark.parametrize(
    "spellings",
    [
        ["m s-1", "m/s", "m s**-1", "m s^-1", "M/S", "meter second-1"],
        ["hPa", "hpa", "mb", "millibars"],
        ["degC", "degrees_C", "deg C", "Celsius", "degree_Celsius"],
        ["K", "Kelvin", "degrees_K"],
        ["psu", "PSU", "1e-3"],
        ["m of water equivalent", "m of water equivalent", None],
    ],
)
def test_spellings_of_one_unit(spellings):
    assert all(equivalent(spellings[0], other) for other in spellings)


@pytest.mark.parametrize(
    ("given", "wanted", "scale", "offset"),
    [
        ("hPa", "Pa", 100, 0),
        ("degC", "K", 1, 273.15),
        ("cm s-1", "km/hours", 0.036, 0),
        ("1e-5 s-1", "s**-1", 1e-5, 0),
        ("%", "1", 0.01, 0),
    ],
)
def test_conversions(given, wanted, scale, offset):
    assert find_conversion(given, wanted) == Conversion(scale, offset)


@pytest.mark.parametrize(
    "given",
    [
        *("K", "dBZ", "(0 - 1)", "0 m", "__import__('os')"),
        # Powers that would take for ever to work out.
        *("9**9**9", "9^9 ^9", "9**(9**9)", "((9**9)**9)**9", "m**999999999", "hm999999999"),
    ],
)
def test_a_refusal_names_both_units(given):
    with pytest.raises(InputError) as error:
        conversion(given, "m", "the wind", "the axes")
    assert all(word in str(error.value) for word in (repr(given), "'m'", "the wind", "the axes"))


def test_salinity_is_not_scaled_by_a_guess():
    assert find_conversion("1e-3", "1") is None
    assert find_conversion("psu", "kg/kg") is None
