import datetime
import math

import numpy as np
import pytest

from loopwright.commissioning.trends import ReadOptions, Signal, read_trend
from loopwright.errors import InputError

START = datetime.datetime(2024, 3, 14, 23, 59, 50)
TIME = [2.0 * row for row in range(12)]
VALVE = [40.5] * 4 + [50.25] * 8
TEMPERATURE = [1020.5 - 150.125 * row for row in range(12)]


def rows(template, first=START, comma=False):
    """The record, a line a row. The template has t (seconds), at (a date and time), u and y."""
    number = (lambda value: str(value).replace(".", ",")) if comma else (lambda value: value)
    return "".join(
        template.format(t=number(t), ms=round(t * 1000), at=at, u=number(u), y=number(y), epoch=1.7e9 + t)
        + "\n"
        for t, u, y in zip(TIME, VALVE, TEMPERATURE, strict=True)
        for at in [first + datetime.timedelta(seconds=t)]
    )


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        path = tmp_path / "trend.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        trend = read_trend(path, ReadOptions(**options))
        return *trend.signals(*(columns or ("valve", "temp"))), trend.notes

    return read


def assert_clean(valve, temperature, *_):
    for signal, values in ((valve, VALVE), (temperature, TEMPERATURE)):
        assert signal.time.tolist() == TIME
        assert signal.values.tolist() == values


CLEAN = "Time,Valve,Temp\n" + rows("{t},{u},{y}")
SAME_AS_CLEAN = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": CLEAN.replace("Temp", "Temp (°C)").encode("cp1252"),
    "other code page": ("温度试验\n" + CLEAN).encode("gbk"),
    "old mac": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "blank rows": CLEAN.replace("\n", "\n\n ,, \n"),
    "case and spacing": " TIME , V ALVE , temp \n" + rows("{t}, {u}, {y},"),
    "quoted": '"Time","Valve","Temp"\n' + rows('"{t}","{u}","{y}"'),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": "Zeit;Valve;Temp\n" + rows("{t};{u};{y}", comma=True),
    "quoted decimal commas": "Time,Valve,Temp\n" + rows('"{t}","{u}","{y}"', comma=True),
    "spaces": "# time (s)  valve (%)  temp\n" + rows("  {t:<6} {u:e} {y:.8e}"),
    "spaces and commas": "time valve temp\n" + rows("{t} {u} {y}", comma=True),
    "spaces in a stamp": "time valve temp\n" + rows("{at:%m/%d/%Y %I:%M:%S %p} {u} {y}"),
    "thousands": "Time,Valve,Temp\n" + rows('{t},{u},"{y:,}"'),
    "units in cells": "Time,Valve,Temp\n" + rows("{ms} ms,{u} %,{y} °C").replace("-", "\u2212"),
    "titles": "sep=,\nStep test 3\nExported,2024-03-15\n\n" + CLEAN,
    "units row": "Time,Valve,Temp\nms,%,degC\n" + rows("{ms},{u},{y}"),
    "groups": "Clock,Output,Input\nTime [ms],Valve,Temp\n" + rows("{ms},{u},{y}"),
    "time last": "Temp,Mode,Valve,Elapsed\n" + rows("{y},Auto,{u},{t}"),
    "tag paths": "t,Unit1.TIC101.Valve,Unit1.TIC101.Temp\n" + rows("{t},{u},{y}"),
    "epoch": "stamp,Valve,Temp\n" + rows("{epoch},{u},{y}"),
    "epoch in ms": "timestamp,Valve,Temp\n" + rows("{epoch:.0f}000,{u},{y}"),
    "date and time apart": "Date;Time;Valve;Temp\n" + rows("{at:%d.%m.%Y;%H:%M:%S};{u};{y}"),
    "a fixed date beside seconds": "Date,Seconds,Valve,Temp\n" + rows("2024-03-14,{t},{u},{y}"),
    "studio 5000": 'Controller Name:,"Line 2"\nTrend Name:,"Step"\nTrend Tags:,2\nSample Period:,"2 s"\n'
    'Start Time:,3/14/2024,23:59:50;010\n\nHeader:,"Date","Time","Valve","Temp"\n'
    + rows("Data,{at:%m/%d/%Y,%H:%M:%S};010,{u},{y}"),
    "wincc trend": (
        '"Valve Time";"Valve ValueY";"Temp Time";"Temp ValueY"\n'
        + rows("{at:%d.%m.%Y %H:%M:%S};{u};{at:%d.%m.%Y %H:%M:%S};{y}", comma=True)
    ).encode("utf-16"),
    "codesys": "[key]; [value]\nName; Trace\nSize; 12\n0.Variable; PLC_PRG.Valve\n0.Class; 14\n0.Data;\n"
    + rows("; {ms}; {u}")
    + "1.Variable; PLC_PRG.Temp\n1.Class; 14\n1.Data;\n"
    + rows("; {ms}; {y}"),
    "a row for each tag": "Timestamp,TagName,Value,Quality\n"
    + rows("{at},Valve,{u},Good\n{at},Temp,{y},Good"),
    "a row for each tag, no header": rows("Valve;{at};{u}") + rows("Temp;{at};{y}"),
}


@pytest.mark.parametrize("name", SAME_AS_CLEAN)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, name):
    *signals, notes = read(SAME_AS_CLEAN[name])
    assert_clean(*signals)
    assert notes == []


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.000+01:00", "%Y/%m/%d %H:%M:%S", "%Y%m%dT%H%M%S"),
        *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M:%S,250", "%y-%m-%d %H:%M:%S"),
        *("%d-%b-%y %H:%M:%S", "%B %d, %Y %I:%M:%S %p", "%a, %d %b %Y %H:%M:%S GMT", "%Y-%m-%d-%H:%M:%S"),
        *("%H:%M:%S", "%I:%M:%S %p", "%M:%S.0"),
    ],
)
@pytest.mark.parametrize("first", [START, datetime.datetime(2024, 2, 1, 23, 59, 50)])
def test_stamps_in_each_spelling_run_across_midnight(read, spelling, first):
    assert_clean(*read("When;Valve;Temp\n" + rows(f"{{at:{spelling}}};{{u}};{{y}}", first)))


def test_dates_that_could_be_read_two_ways_need_an_option(read):
    text = "Date,Valve,Temp\n01/02/2024,1,5\n01/03/2024,2,6\n01/04/2024,3,7\n"
    with pytest.raises(InputError, match=r"trend.csv:2: '01/02/2024' .* --dates dmy or --dates mdy"):
        read(text)
    assert read(text, dates="mdy")[0].time.tolist() == [0, 86400, 2 * 86400]
    assert read(text, dates="dmy")[0].time.tolist() == [0, 29 * 86400, 60 * 86400]


def test_a_clock_of_two_parts_needs_an_option(read):
    text = "Time,Valve,Temp\n10:58,1,5\n10:59,2,6\n11:00,3,7\n"
    with pytest.raises(InputError, match="--time-unit min or --time-unit s"):
        read(text)
    assert read(text, time_unit="min")[0].time.tolist() == [0, 60, 120]
    assert read(text, time_unit="s")[0].time.tolist() == [0, 1, 2]


def test_a_comma_before_three_digits_needs_an_option(read):
    text = "Time\tValve\tTemp\n0\t1\t1,020\n1\t2\t1,030\n2\t3\t1,040\n"
    with pytest.raises(InputError, match=r"trend.csv:2: '1,020' .* --decimal"):
        read(text)
    assert read(text, decimal="comma")[1].values[0] == 1.02
    assert read(text, decimal="point")[1].values[0] == 1020


def test_names_in_another_code_page_need_an_option(read):
    data = CLEAN.replace("Valve", "Клапан").encode("cp1251")
    with pytest.raises(InputError, match="--encoding"):
        read(data, "клапан")
    assert_clean(*read(data, "клапан", "temp", encoding="cp1251"))


def test_no_header_and_no_time(read):
    *signals, notes = read(rows("{t},{u},{y}"), 2, "3")
    assert_clean(*signals)
    assert "column 1 was taken as the time" in notes[0]
    assert_clean(*read(rows("{u};{y}"), 1, 2, dt=2.0))


def test_a_rising_temperature_called_t_is_not_the_time(read):
    text = "T,Valve\n" + "".join(f"{50 - 30 * math.exp(-row / 9):.3f},1\n" for row in range(30))
    with pytest.raises(InputError, match="no time column; name it with --time, or give --dt"):
        read(text, "valve")


def test_spreadsheet_day_numbers(read):
    lines = (
        f"{45365.99 + t / 86400:.10f},{u},{y}\n" for t, u, y in zip(TIME, VALVE, TEMPERATURE, strict=True)
    )
    assert_clean(*read("Time,Valve,Temp\n" + "".join(lines)))


@pytest.mark.parametrize("options", [{}, {"dt": 2.0}])
def test_a_database_dump_is_newest_first(read, options):
    lines = rows("{at:%Y-%m-%d,%H:%M:%S},{u},{y},NULL").splitlines()[::-1]
    *signals, notes = read("\n".join(["date,time,valve,temp,spare", *lines]), **options)
    assert_clean(*signals)
    assert notes == ["the newest row comes first; the rows were reversed"]


def test_every_row_left_out_is_reported(read):
    text = (
        "Time,Valve,Temp\n0,1,10\n1,1,NULL\n2,,12\n3,2,Bad\n?,2,14\n5,2,15,7\n6,2,3.4e38\n7,2,17\nTotal,9,9\n"
    )
    valve, temperature, notes = read(text)
    assert (valve.time.tolist(), temperature.time.tolist()) == ([0, 1, 3, 6, 7], [0, 2, 7])
    assert notes == [
        "left out 2 rows not part of the table (first at line 7)",
        "left out 1 row (first at line 6: '?') with no time",
        "Valve: left out 1 row (first at line 4: empty) with no number",
        "Temp: left out 3 rows (first at line 3: 'NULL') with no number",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "Time,Tag,Value,Quality\n0,Temp,1,192\n1,Temp,0,24\n2,Temp,3,192\n",
        "Time,VarName,VarValue,Validity\n0,Temp,1,1\n1,Temp,0,0\n2,Temp,3,1\n",
        "Time,Temp,Temp.Quality,Valve\n0,1,Good,5\n1,0,Bad_NoComm,5\n2,3,Good,5\n",
        "Time,Temp,Temp (Quality),Valve\n0,1,Good,5\n1,0,Bad,5\n2,3,Good,5\n",
        "Time,Temp,Valve,Quality\n0,1,5,Good\n1,0,5,Bad\n2,3,5,Good\n",
        "Time,Valve,Status,Temp,Status\n0,5,Bad,1,Good\n1,5,Good,0,Bad\n2,5,Good,3,Good\n",
        "Time,Status,Temp,Status,Valve\n0,Good,1,Bad,5\n1,Bad,0,Good,5\n2,Good,3,Good,5\n",
        "Time,Tag,Value,StatusCode\n0,Temp,1,0\n1,Temp,0,2150694912\n2,Temp,3,0\n",
        "Time,Tag,Value,Quality\n0,Temp,1,216\n1,Temp,0,0\n2,Temp,3,216\n",
        "Time,Tag,Value,Quality\n0,Temp,1,Good\n1,Temp,0,Comm Fail\n2,Temp,3,GoodClamped\n",
        "Time,Tag,Value,Validity\n0,Temp,1,TRUE\n1,Temp,0,FALSE\n2,Temp,3,TRUE\n",
    ],
)
def test_a_value_of_bad_quality_is_left_out(read, text):
    temperature, notes = read(text, "temp")
    assert temperature.values.tolist() == [1, 3]
    assert notes == ["Temp: left out 1 row (first at line 3: '0') of bad quality"]


def test_a_quality_column_is_found_for_a_name_with_a_unit(read):
    temperature, _ = read("Time,Temp (C),Temp Quality,Valve\n0,1,Good,5\n1,0,Bad,5\n2,3,Good,5\n", "temp")
    assert temperature.values.tolist() == [1, 3]


def test_quality_codes_of_unknown_meaning_are_reported(read):
    temperature, notes = read("Time,Tag,Value,Quality\n0,Temp,1,100\n1,Temp,0,0\n2,Temp,3,100\n", "temp")
    assert temperature.values.tolist() == [1, 0, 3]
    assert notes == ["'Quality' has codes of unknown meaning, such as '0' and '100'; all rows count as good"]


def test_an_input_that_is_on_or_off_is_no_column_of_tags(read):
    heater, temperature, _ = read("Time,Heater,Temp\n0,OFF,1\n1,ON,2\n2,ON,3\n", "heater", "temp")
    assert (heater.values.tolist(), temperature.values.tolist()) == ([0, 1, 1], [1, 2, 3])


@pytest.mark.parametrize(
    ("header", "step", "noted"),
    [
        ("Time (min) since start", 60, False),
        ("Minutes elapsed", 60, False),
        ("Time [h] of run", 3600, False),
        ("Time (ns)", 1e-9, False),
        ("Time (m)", 1, True),
        ("Time [100 ms]", 0.001, True),
    ],
)
def test_the_unit_of_time_is_found_or_its_guess_reported(read, header, step, noted):
    temperature, notes = read(f"{header},Temp\n0,1\n1,2\n2,3\n", "temp")
    assert temperature.time.tolist() == [0, step, 2 * step]
    assert ["--time-unit" in note for note in notes] == [True] * noted


def test_stamps_packed_into_one_number(read):
    assert_clean(*read("Time,Valve,Temp\n" + rows("{at:%Y%m%d%H%M%S},{u},{y}")))


def test_a_12_hour_clock_without_am_and_pm_is_refused(read):
    with pytest.raises(InputError, match=":7: '01:00:00' goes back 12 hours"):
        read("Time,Valve,Temp\n" + rows("{at:%I:%M:%S},{u},{y}", START.replace(hour=12)))


def test_an_hour_that_no_day_has_is_no_time(read):
    text = "Time,Valve,Temp\n" + rows("{at},{u},{y}") + "2024-03-15 99:00:00,1,1\n"
    *signals, notes = read(text)
    assert_clean(*signals)
    assert "with no time" in notes[0]


def test_a_row_with_no_tag_is_reported(read):
    _, notes = read("Time,Tag,Value\n0,Temp,1\n1,,2\n2,Temp,3\n", "temp")
    assert notes == ["left out 1 row (first at line 3: empty) with no tag"]


def test_repeats_disorder_and_gaps(read):
    temperature, notes = read("Time,Temp\n0,0\n1,9\n1,1\n3,3\n2,2\n4,4\n60,60\n61,61\n", "temp")
    assert temperature.time.tolist() == temperature.values.tolist() == [0, 1, 2, 3, 4, 60, 61]
    assert [note[:26] for note in notes] == [
        "the rows were out of order",
        "1 row repeated a stamp; th",
        "the record has 1 gap; the ",
    ]


def test_rows_that_share_a_coarse_stamp_are_spread_over_it(read):
    times = [START + datetime.timedelta(seconds=10 * row) for row in range(22)]
    temperature, notes = read(
        "Time,Temp\n" + "".join(f"{at:%Y-%m-%d %H:%M},{n}\n" for n, at in enumerate(times)), "temp"
    )
    assert temperature.time == pytest.approx(10 * np.arange(22))
    assert "spread evenly" in notes[0]


def test_the_end_of_summer_time(read):
    clock = ["02:58", "02:59", "02:00", "02:01", "02:02"]
    temperature, notes = read(
        "Time,Temp\n" + "".join(f"2024-10-27 {at},{n}\n" for n, at in enumerate(clock)), "temp"
    )
    assert temperature.time.tolist() == [0, 60, 120, 180, 240]
    assert temperature.values.tolist() == [0, 1, 2, 3, 4]
    assert "summer time" in notes[0]


def test_a_window_keeps_the_value_that_was_in_force(read):
    text = "Time,Tag,Value\n0,Valve,40\n8,Valve,50\n" + "".join(f"{t},Temp,{t}\n" for t in range(12))
    valve, temperature, _ = read(text, start=5.0, end=9.0)
    assert (valve.time.tolist(), valve.values.tolist()) == ([5, 8], [40, 50])
    assert temperature.values.tolist() == [5, 6, 7, 8, 9]


def test_a_workbook(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Notes on the test"])
    sheet = book.create_sheet("Data")
    sheet.append([None, "Time", "Valve", "Temp"])
    for t, u, y in zip(TIME, VALVE, TEMPERATURE, strict=True):
        sheet.append([None, START + datetime.timedelta(seconds=t), u, y])
    book.save(tmp_path / "trend.xlsx")
    trend = read_trend(tmp_path / "trend.xlsx")
    assert_clean(*trend.signals("valve", "temp"))
    assert trend.notes == ["read 'Data', the longest sheet; --sheet chooses another"]
    with pytest.raises(InputError, match="no sheet 'Dta'; did you mean 'Data'"):
        read_trend(tmp_path / "trend.xlsx", ReadOptions(sheet="Dta"))


TWO_RUNS = "Time,Valve,Temp\n" + "".join(f"{row % 40},1,{row}\n" for row in range(80))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("Time,Valve,Temp\n", "no rows of numbers"),
        (CLEAN.replace("Temp", "Tmep"), "no column 'temp'; did you mean 'Tmep'"),
        (CLEAN.replace("Temp", "VALVE"), r"could be column 2 \(Valve\) or 3 \(VALVE\)"),
        (rows("{t},{u},{y}"), "no header, so give a number from 1 to 3"),
        ("Time,Valve,Temp\n" + rows("{t},{u},{y}", comma=True), "header has 3 columns and the data has 6"),
        (
            "Time,Valve,Temp,Flow\n" + rows("{t},{u},hot,1"),
            "'Temp' holds no numbers, only text, such as 'hot'",
        ),
        (CLEAN.replace("4.0,", '4.0,"', 1), "trend.csv:4: a quotation mark is not closed"),
        ("Time;Valve;Temp\n0;1;2,5\n1;1;2,6\n2;1;2.7\n", "trend.csv:4: '2.7' is in a column whose decimal"),
        ("Time;Valve;Temp\n0;1;2 bar\n1;1;29 psi\n2;1;2 bar\n", "mixes units: bar and psi"),
        ("Time,Tag,Value\n" + rows("{t},,{u}"), "column 2 should name each row's tag"),
        (TWO_RUNS, "trend.csv:42: '0' goes back over earlier times"),
        (b"PK\x03\x04 cut short", "cannot read it as an Excel workbook"),
        (b"\xd0\xcf\x11\xe0 old", "save it as .xlsx or CSV"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_file_that_cannot_be_read_says_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_signal_made_by_hand_is_checked():
    with pytest.raises(InputError, match="rising times"):
        Signal("pv", [0, 2, 1], [1, 2, 3])


def test_wincc_archive(shared_data):
    trend = read_trend(shared_data / "exports" / "wincc_comfort_archive_long.csv")
    assert sorted(trend.names) == [f"Tag{n}" for n in range(1, 8)]
    signals = trend.signals(*sorted(trend.names))
    assert [len(signal.time) for signal in signals] == [65] * 3 + [66] * 4
    assert (signals[3].values[0], signals[3].step) == (1693, 5)


def test_twincat_scope(shared_data):
    trend = read_trend(shared_data / "exports" / "twincat_scope_tab_decimal_comma.csv")
    signals = trend.signals("func_OS", "var_REAL64", "func_freesample")
    assert [signal.step for signal in signals] == pytest.approx([0.0002, 0.001, 0.005])
    assert [signal.values[1] for signal in signals] == [0.2, 1, 2]
    assert trend.notes == []
