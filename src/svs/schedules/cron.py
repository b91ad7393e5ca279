"""Five-field cron in a time zone: its times, its description, and its form for KFP."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise, product, takewhile
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError

from svs.errors import SettingsError, check_all

EXAMPLE = 'Write minute, hour, day of month, month and day of week: "0 3 * * 1" is every Monday at 03:00.'
CALENDAR_YEARS = 28  # after which dates fall on the same weekdays again
DAY_MINUTES = 24 * 60

_DAYS = r"[A-Z][a-z]+day(?:(?:, and |, | and | through )[A-Z][a-z]+day)*"


@dataclass(frozen=True)
class Cron:
    expression: str
    timezone: str

    def check(self) -> None:
        check_all(lambda: check_timezone(self.timezone), self._check_expression)

    def _check_expression(self) -> None:
        count = len(self.expression.split())
        if count != 5:
            raise SettingsError.at("cron", f"{self.expression!r} has {count} fields, not five. {EXAMPLE}")
        try:
            next(CronSim(self.expression, datetime.now(UTC)))
        except (CronSimError, StopIteration) as error:
            problem = f"has a {str(error).lower()}" if isinstance(error, CronSimError) else "never comes"
            raise SettingsError.at("cron", f"{self.expression!r} {problem}. {EXAMPLE}") from None

    def times(self, after: datetime) -> Iterator[datetime]:
        """A time skipped by daylight saving fires just after the change, and a repeated one fires once."""
        times = CronSim(self.expression, after.astimezone(ZoneInfo(self.timezone)))
        # In the repeated hour's second pass, CronSim offers times of its first.
        return (time for time in times if time.timestamp() > after.timestamp())

    @property
    def words(self) -> str:
        description = CronSim(self.expression, datetime.now(UTC)).explain()
        plain = re.fullmatch(rf"At (\d.*\d) (?:on ({_DAYS})|every (day))", description)
        if plain:
            return f"every {plain[2] or plain[3]} at {plain[1]}"
        return description[0].lower() + description[1:]

    def for_kfp(self, start: datetime) -> str:
        """An expression in UTC, seconds first, that fires for each of this one's times and at few others.

        KFP parses it with robfig/cron 1.2, which has no time zone. Where the clocks change it fires at the
        summer's hour, which is the earlier, and in winter the run waits. If that wait could reach the next
        time, it fires at the winter's hour too, and a run finds out for itself whether it is due.
        """
        fields = CronSim(self.expression, start)
        zone = ZoneInfo(self.timezone)
        weeks = (start.astimezone(UTC) + timedelta(weeks=week) for week in range(2 * 53))
        offsets = {
            (week.astimezone(zone).utcoffset() or timedelta()) // timedelta(minutes=1) for week in weeks
        }
        local = sorted(60 * hour + minute for hour, minute in product(fields.hours, fields.minutes))
        shortest_gap = min(later - earlier for earlier, later in pairwise([*local, local[0] + DAY_MINUTES]))
        if shortest_gap > max(offsets) - min(offsets):
            offsets = {max(offsets)}
        times = {time - offset for time, offset in product(local, offsets)}
        shifts = {time // DAY_MINUTES for time in times}

        daily = CronSim(" ".join(["0", "0", *self.expression.split()[2:]]), start.replace(tzinfo=None))
        days = takewhile(lambda day: day.year <= start.year + CALENDAR_YEARS, daily)
        dates = [day + timedelta(days=shift) for day in days for shift in shifts]
        of_month = {date.day for date in dates}
        of_week = {date.isoweekday() % 7 for date in dates}
        by_week = len(of_week) / 7 < len(of_month) / 31  # given both, cron would fire on either
        return " ".join(
            [
                "0",
                _field((time % 60 for time in times), 60),
                _field((time // 60 % 24 for time in times), 24),
                "*" if by_week else _field(of_month, 31),
                _field((date.month for date in dates), 12),
                _field(of_week, 7) if by_week else "*",
            ]
        )


def _field(values: Iterable[int], possible: int) -> str:
    chosen = sorted(set(values))
    return "*" if len(chosen) == possible else ",".join(map(str, chosen))


def check_timezone(name: str) -> None:
    if name not in (known := available_timezones()):
        wanted = name.strip().lower().replace(" ", "_")
        near = sorted(zone for zone in known if wanted in (zone.lower(), zone.lower().rpartition("/")[2]))
        hint = f"Did you mean {near[0]!r}?" if near else "Give one such as UTC or Europe/Berlin."
        raise SettingsError.at("timezone", f"there is no {name!r}. {hint}")
