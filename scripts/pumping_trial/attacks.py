"""The shapes of an attack. Each gives its messages, with times from the first day of attacks."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from genuine import DAY, HOUR, TAIL, Message, User
from phones import mobile

FAR = ["UZ", "AZ", "TJ", "KG", "LK", "BD", "MM", "SN", "TN", "DZ", "LY", "SD", "IQ", "JO", "PS"]
FAR += ["YE", "AF", "MG", "ML", "ZM", "BI", "TZ", "GH", "ET"]


@dataclass
class Fraudster:
    random: Random
    victim: User

    def send(self, number: Callable[[int], int], hours: float | None = None) -> list[Message]:
        """2,500 to 8,000 messages, in two to twelve hours unless it says otherwise."""
        count, span = self.random.randint(2500, 8000), (hours or self.random.uniform(2, 12)) * HOUR
        start = self.random.uniform(0, 3 * DAY - span)
        times = sorted(start + self.random.uniform(0, span) for _ in range(count))
        return [Message(at, self.victim.name, number(n), None, True) for n, at in enumerate(times)]

    def scatter(self, countries: list[str], hours: float | None = None) -> list[Message]:
        return self.send(lambda _: mobile(self.random, self.random.choice(countries)), hours)

    def far(self, count: int = 1) -> list[str]:
        return self.random.sample(FAR, count)

    def run(self) -> list[Message]:
        first = mobile(self.random, self.far()[0]) // 10_000 * 10_000
        return self.send(lambda n: first + n)

    def reuse(self, country: str, hours: float | None = None) -> list[Message]:
        numbers = [mobile(self.random, country) for _ in range(300)]
        return self.send(lambda _: self.random.choice(numbers), hours)

    def ranges(self) -> list[Message]:
        starts = [mobile(self.random, self.victim.home) // 1000 * 1000 for _ in range(10)]
        return self.send(lambda _: self.random.choice(starts) + self.random.randrange(1000))

    def confirm_own(self) -> list[Message]:
        messages = self.scatter(self.far())
        return [it._replace(confirmed=it.time + 20) for it in messages]

    def sleepers(self) -> list[Message]:
        """The numbers get one message each in the week before, which is not counted as attack."""
        messages = self.reuse(self.victim.home, 71)
        numbers = sorted({it.number for it in messages})
        seeds = [Message(-self.random.uniform(3, 7) * DAY, self.victim.name, it) for it in numbers]
        return seeds + messages


Shape = Callable[[Fraudster], list[Message]]

USUAL: dict[str, Shape] = {
    "A run of consecutive numbers": Fraudster.run,
    "A country that is new to the user": lambda it: it.scatter(it.far()),
    "Twenty countries at once": lambda it: it.scatter(it.far(20)),
    "A slow one, for three days": lambda it: it.scatter(it.far(), 71),
    "300 numbers again and again": lambda it: it.reuse(it.far()[0]),
    "Ten ranges in the home market": Fraudster.ranges,
    "Scattered in the home market": lambda it: it.scatter([it.victim.home]),
}
# By a fraudster who has read the manual.
INFORMED: dict[str, Shape] = {
    "Slow and scattered in the home market": lambda it: it.scatter([it.victim.home], 71),
    "Spread over the user's rare countries": lambda it: it.scatter(TAIL, 71),
    "Numbers made known a week before": Fraudster.sleepers,
    "A new country, with the codes typed in": Fraudster.confirm_own,
}
