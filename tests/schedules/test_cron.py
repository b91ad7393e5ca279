from datetime import UTC, datetime, timedelta
from itertools import islice, takewhile
from zoneinfo import ZoneInfo

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from svs.errors import UserError
from svs.schedules.cron import Cron
from tests.cluster.kfp_api import firings

START = datetime(2027, 1, 1, tzinfo=UTC)
ZONES = [
    "UTC",
    "Europe/Berlin",
    "America/Los_Angeles",
    "Asia/Kathmandu",
    "Australia/Lord_Howe",
    "Pacific/Kiritimati",
    "Africa/Casablanca",
]


def times(expression, after, count):
    found = Cron(expression, "Europe/Berlin").times(datetime.fromisoformat(after))
    return [time.isoformat(timespec="minutes") for time in islice(found, count)]


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("0 3 * * 1", "every Monday at 03:00"),
        ("0 3 * * 7", "every Sunday at 03:00"),
        ("0 3 * * 0", "every Sunday at 03:00"),
        ("30 22 * * *", "every day at 22:30"),
        ("0 3,15 * * mon-fri", "every Monday through Friday at 03:00 and 15:00"),
        ("0 3 1 * *", "at 03:00 on the first day of every month"),
        ("30 2 1 * 1", "at 02:30 on the first day of month and on Monday"),
    ],
)
def test_cron_expressions_are_described_in_english(expression, words):
    assert Cron(expression, "UTC").words == words


@pytest.mark.parametrize(
    ("expression", "zone", "message"),
    [
        ("0 0 3 * * 1", "UTC", "6 fields, not five"),
        ("weekly", "UTC", "not five"),
        ("0 24 * * *", "UTC", "bad hour"),
        ("0 3 * * 8", "UTC", "bad day-of-week"),
        ("0 3 31 2 *", "UTC", "bad day-of-month"),
        ("0 3 */31 * 1#2", "UTC", "never comes"),
        ("0 3 * * 1", "berlin", "Did you mean 'Europe/Berlin'"),
        ("0 3 * * 1", "../UTC", "timezone: there is no"),
    ],
)
def test_invalid_expressions_and_timezones_are_rejected(expression, zone, message):
    with pytest.raises(UserError, match=message):
        Cron(expression, zone).check()


def test_a_time_skipped_or_repeated_by_daylight_saving_fires_once():
    assert times("30 2 * * *", "2027-03-27T12:00Z", 2) == ["2027-03-28T03:00+02:00", "2027-03-29T02:30+02:00"]
    assert times("30 2 * * *", "2027-10-30T12:00Z", 2) == ["2027-10-31T02:30+02:00", "2027-11-01T02:30+01:00"]
    assert times("30 2 * * *", "2027-10-31T02:10+01:00", 1) == ["2027-11-01T02:30+01:00"]


@pytest.mark.parametrize(
    ("expression", "zone", "sent"),
    [
        ("0 3 * * 1", "UTC", "0 0 3 * * 1"),
        ("0 3 * * 7", "UTC", "0 0 3 * * 0"),
        ("0 3 * * 1", "Europe/Berlin", "0 0 1 * * 1"),
        ("0,30 3 * * 1", "Europe/Berlin", "0 0,30 1,2 * * 1"),
        ("0 3 * * 1", "Asia/Kolkata", "0 30 21 * * 0"),
        ("0 20 15 * *", "America/New_York", "0 0 0 16 * *"),
    ],
)
def test_the_kfp_expression_has_a_seconds_field_and_is_in_utc(expression, zone, sent):
    assert Cron(expression, zone).for_kfp(START) == sent


@given(
    st.tuples(
        st.sampled_from(["0", "30", "10,50"]),
        st.sampled_from(["0", "2", "23", "*/8"]),
        st.sampled_from(["*", "1", "L", "*/10"]),
        st.sampled_from(["*", "1", "3,10"]),
        st.sampled_from(["*", "7", "5-7", "1#1"]),
    ).map(" ".join),
    st.sampled_from(ZONES),
)
@example("30 2 * * *", "Europe/Berlin")
@example("15 2 * * 7", "Australia/Lord_Howe")
def test_kfp_wakes_a_schedule_at_each_of_its_times_or_a_clock_change_before(expression, zone):
    cron = Cron(expression, zone)
    fired = set(firings(cron.for_kfp(START), START, days=740))
    due = takewhile(lambda time: time < START + timedelta(days=730), cron.times(START))
    summer = max(datetime(2027, month, 1, tzinfo=ZoneInfo(zone)).utcoffset() for month in (1, 7))
    for late in {time.astimezone(UTC) for time in due} - fired:
        if late - (summer - late.astimezone(ZoneInfo(zone)).utcoffset()) in fired:
            continue
        before = (late - timedelta(seconds=1)).astimezone(ZoneInfo(zone))
        assert before.utcoffset() < late.astimezone(before.tzinfo).utcoffset(), "only a skipped time differs"
        assert any(abs(time - late) < timedelta(hours=1) for time in fired)
