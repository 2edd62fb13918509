"""Sign-ins by real people: quiet days, and then three days with surprises."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from random import Random
from typing import NamedTuple

from phones import mobile

HOUR, DAY = 3600, 86_400
MARKETS = ["SE", "DE", "GB", "FR", "ES", "IT", "NL", "PL", "US", "BR", "IN", "ID", "NG", "AU"]
TAIL = [*MARKETS, "NO", "DK", "FI", "PT", "IE", "AT", "CH", "BE", "CZ", "GR", "TR", "JP", "TH"]
TAIL += ["ZA", "EG", "PK", "VN", "PH", "UA", "KE", "MA", "AE"]
LAUNCHES = ["RO", "HU", "KR", "MY", "CO"]
BY_HOUR = [2, 1, 1, 1, 1, 2, 4, 7, 9, 9, 9, 9, 10, 9, 9, 9, 9, 10, 12, 13, 12, 10, 7, 4]
BY_WEEKDAY = [1.1, 1.05, 1.0, 1.0, 1.05, 0.85, 0.9]


class Message(NamedTuple):
    time: float
    user: str
    number: int
    confirmed: float | None = None
    is_attack: bool = False


@dataclass
class User:
    name: str
    sign_ins: int
    # The home market first, each with its share.
    markets: dict[str, float]

    @property
    def home(self) -> str:
        return next(iter(self.markets))

    def country(self, random: Random) -> str:
        if random.random() < 0.02:
            return random.choice(TAIL)
        return random.choices(list(self.markets), list(self.markets.values()))[0]


def users(random: Random) -> list[User]:
    def user(number: int, sign_ins: int) -> User:
        countries = random.sample(MARKETS, random.randint(1, 4))
        return User(f"user{number}", sign_ins, {it: 0.4**n for n, it in enumerate(countries)})

    return [user(n, size) for n, size in enumerate([400, 1000, 2500, 8000], 1)]


def sign_in(random: Random, time: float, user: User, number: int) -> Iterator[Message]:
    """Some ask for the code again, and one in five never uses it."""
    while random.random() < 0.12:
        yield Message(time, user.name, number)
        time += random.uniform(30, 120)
    confirmed = time + random.lognormvariate(math.log(30), 0.7) if random.random() < 0.8 else None
    yield Message(time, user.name, number, confirmed)


def times(random: Random, day: int, count: float, hours: range = range(24)) -> list[float]:
    """Those in these hours, of a day with about so many."""
    drawn = random.choices(range(24), BY_HOUR, k=round(count * random.gauss(1, 0.05)))
    return [day * DAY + (hour + random.random()) * HOUR for hour in drawn if hour in hours]


def usual(random: Random, user: User, days: int, sale: int | None) -> Iterator[Message]:
    """A quarter are newcomers. The rest return, some far more often than others."""
    people = [mobile(random, user.country(random)) for _ in range(10 * user.sign_ins)]
    habits = list(accumulate(min(random.lognormvariate(0, 1.2), 15) for _ in people))
    for day in range(days):
        count = user.sign_ins * BY_WEEKDAY[day % 7] * 1.01**day
        moments = [(time, 0.25) for time in times(random, day, count)]
        if day == sale:
            moments += [(time, 0.5) for time in times(random, day, 2 * count, range(18, 23))]
        for time, newcomers in moments:
            if random.random() < newcomers:
                number = mobile(random, user.country(random))
            else:
                number = random.choices(people, cum_weights=habits)[0]
            yield from sign_in(random, time, user, number)


def traffic(random: Random, everybody: list[User], quiet: int) -> list[Message]:
    """One user has a sale, one a launch in a new country, and one signs up an office."""
    seller, launcher, employer = (random.choice(everybody) for _ in range(3))
    last_days, messages = range(quiet, quiet + 3), list[Message]()
    for user in everybody:
        sale = random.choice(last_days) if user is seller else None
        messages += usual(random, user, quiet + 3, sale)
    country = random.choice(LAUNCHES)
    for day in range(random.choice(last_days), quiet + 3):
        for time in times(random, day, random.uniform(100, 300)):
            messages += sign_in(random, time, launcher, mobile(random, country))
    office = mobile(random, employer.home) // 100 * 100
    morning = random.choice(last_days) * DAY + 8 * HOUR
    for desk in random.sample(range(100), 40):
        messages += sign_in(random, morning + random.uniform(0, 3 * HOUR), employer, office + desk)
    return messages
