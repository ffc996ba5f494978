import datetime

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from loopwright.commissioning.trends import read_trend
from loopwright.errors import InputError

STAMPS = [
    "%Y-%m-%d %H:%M:%S",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%d.%m.%y %H:%M:%S",
    "%H:%M:%S",
    "",
]
SEEDS = [
    b"Time,Valve,Temp\n0,1,20.5\n1,1,20.6\n2,2,20.9\n3,2,21.4\n",
    b'Run 4\nDate;Time;Valve;Temp\n;;%;C\n1.2.2024;23:59:59;1;"20,5"\n'
    b"2.2.2024;0:00:00;1;21\n2.2.2024;0:00:01;2;Bad\n",
    b"Tag,Time,Value,Quality\nA,3/4/24 1:00 PM,1,192\nB,3/4/24 1:00 PM,2,192\nC,3/4/24 1:01 PM,3,0\n",
    b"0.Variable; A\n0.Data;\n; 0; 1\n; 10; 2\n1.Variable; B\n1.Data;\n; 0; 1\n"
    b"2.Variable; C\n2.Data;\n; 5; 1\n",
    b"# t a b\n0 1 2\n1 2 3\n2 3 4\n",
]
SCRAPS = [bytes([byte]) for byte in b',;\t "\n\r\0:-./09e\xff'] + [
    b"NULL",
    b"1e999",
    b"31/31/31",
    b"\xef\xbb\xbf",
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("trends") / "trend.csv"


@settings(max_examples=100)
@given(
    values=st.lists(
        st.tuples(*[st.integers(-(10**7), 10**7).map(lambda n: n / 100)] * 2), min_size=4, max_size=12
    ),
    first=st.datetimes(datetime.datetime(1995, 1, 1), datetime.datetime(2060, 1, 1))
    | st.dates(datetime.date(2020, 1, 1), datetime.date(2030, 1, 1)).map(
        lambda day: datetime.datetime.combine(day, datetime.time(23, 59, 57))
    ),
    step=st.sampled_from([1, 2, 60]),
    stamp=st.sampled_from(STAMPS),
    separator=st.sampled_from(",;\t "),
    mark=st.sampled_from(".,"),
    quote=st.sampled_from(["", '"']),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from([[], ["Step test 3, line 2", ""]]),
    newest_first=st.booleans(),
)
def test_any_mix_of_habits_gives_the_values_written(
    path, values, first, step, stamp, separator, mark, quote, ending, encoding, title, newest_first
):
    assume(quote or separator != mark)
    times = [row * step for row in range(len(values))]
    table = [
        [
            (first + datetime.timedelta(seconds=t)).strftime(stamp) or str(t),
            *(str(v).replace(".", mark) for v in row),
        ]
        for t, row in zip(times, values, strict=True)
    ]
    table = [["Time", "Valve", "Température"], *table[:: -1 if newest_first else 1]]
    lines = [separator.join(f"{quote}{cell}{quote}" for cell in row) for row in table]
    path.write_bytes(ending.join(title + lines).encode(encoding))
    for column, signal in enumerate(read_trend(path).signals("valve", "TEMPÉRATURE")):
        assert signal.time.tolist() == times
        assert signal.values.tolist() == [row[column] for row in values]


@pytest.mark.filterwarnings("error")
@settings(max_examples=250)
@given(
    seed=st.sampled_from(SEEDS),
    edits=st.lists(st.tuples(st.integers(0, 120), st.integers(0, 30), st.sampled_from(SCRAPS)), max_size=5),
)
def test_a_damaged_file_is_read_or_refused_by_name(path, seed, edits):
    for position, length, scrap in edits:
        seed = seed[:position] + scrap + seed[position + length :]
    path.write_bytes(seed)
    try:
        signals = read_trend(path).signals(2, 3)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert all(signal.time[0] >= 0 for signal in signals)
