"""Valid mobile numbers, by libphonenumber's data."""

from functools import cache
from random import Random

import phonenumbers
from phonenumbers import PhoneNumberType

MOBILE = (PhoneNumberType.MOBILE, PhoneNumberType.FIXED_LINE_OR_MOBILE)
# A block has all numbers that differ only in their last five digits.
BLOCK = 100_000


def is_mobile(number: int, country: str) -> bool:
    parsed = phonenumbers.parse(f"+{number}")
    is_there = phonenumbers.region_code_for_number(parsed) == country
    return is_there and phonenumbers.number_type(parsed) in MOBILE


@cache
def blocks(country: str) -> list[int]:
    """The first numbers of the mobile blocks near the country's example number."""
    example = phonenumbers.example_number_for_type(country, PhoneNumberType.MOBILE)
    assert example is not None
    own = int(f"{example.country_code}{example.national_number}") // BLOCK
    near = (BLOCK * (own - own % 1000 + offset) for offset in range(0, 1000, 3))
    samples = (0, BLOCK // 2, BLOCK - 1)
    return [it for it in (own * BLOCK, *near) if all(is_mobile(it + n, country) for n in samples)]


def mobile(random: Random, country: str) -> int:
    return random.choice(blocks(country)) + random.randrange(BLOCK)
