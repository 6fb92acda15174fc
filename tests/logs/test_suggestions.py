"""The message about a missing column suggests a command only if the headers are clear and the command works."""

import datetime as dt
import shlex

import pytest

import gym_matching as gm
from tests.helpers.exports import START
from tests.helpers.processes import cli


def lines_of(header, row):
    lines = [header]
    for k in range(24):
        time = START + dt.timedelta(minutes=7 * k + 1)
        later = time + dt.timedelta(minutes=5)
        words = {"who": ("driver", "rider")[k % 2], "user": ("Subscriber", "Customer")[k % 2], "zone": k % 3}
        lines.append(row.format(k=k, t=time, u=later, day=time.date(), clock=time.time(), end=later.time(), **words))
    return lines


@pytest.mark.parametrize(
    ("header", "row", "flags"),
    [
        (
            "id,Created,Role,Area",
            "{k},{t},{who},z{zone}",
            "--column time=Created --column side=Role --column class=Area --sides rider,driver",
        ),
        (
            "Day,At,Party",
            "{day},{clock},{who}",
            "--column time=Day+At --column side=Party --column class= --sides rider,driver",
        ),
        (
            "started_at,ended_at,start_lat,end_lat,start_station_id,end_station_id,end_station,start_station,User Type",
            "{t},{u},4.{k},5.{k},{zone},{zone},e{zone},s{zone},{user}",
            "--demand started_at,start_station --supply ended_at,end_station",
        ),
        (
            "VendorID,tpep_dropoff_datetime,tpep_pickup_datetime,store_and_fwd_flag,PULocationID,DOLocationID",
            "{zone},{u},{t},N,{zone},{zone}",
            "--demand tpep_pickup_datetime,PULocationID --supply tpep_dropoff_datetime,DOLocationID",
        ),
        (
            "date,starttime,stoptime,from,to",
            "{day},{clock},{end},a{zone},a{zone}",
            "--demand date+starttime,from --supply date+stoptime,to",
        ),
        ("Opened,Closed,Priority,Status", "{t},{u},p{zone},{user}", None),
        ("Admitted,Date of birth,Sex,Ward", "{t},1980-01-01,{user},w{zone}", None),
        ("date,vru_entry,q_start,ser_exit,type,outcome", "{day},{clock},{clock},{end},t{zone},AGENT", None),
        ("Created,Role,Area,Vehicle type", "{t},{who},z{zone},v{zone}", None),
        ("Created,Area,User Type", "{t},z{zone},{user}", None),
        ("wait time,Role,Area", "{k},{who},z{zone}", None),
        ("Created,Role,Area", "01/02/2024 {clock},{who},z{zone}", None),  # It would need --day-first.
    ],
)
def test_a_command_is_suggested_only_for_clear_headers(write, header, row, flags):
    with pytest.raises(ValueError, match="It has no column") as caught:
        gm.read_log(write(*lines_of(header, row)))
    message = str(caught.value)
    assert all(f"  {name!r}: '" in message for name in header.split(","))
    assert message.partition(".toml ")[2] == (flags or "")


def test_a_data_frame_gets_arguments():
    table = {"Created": ["2024-03-04", "2024-03-05"], "Role": ["buyer", "seller"]}
    with pytest.raises(ValueError, match=r"columns=\{'time': 'Created', .*sides=\('buyer', 'seller'\)"):
        gm.read_log(table)


@pytest.mark.slow
def test_the_suggested_command_runs_with_the_users_other_flags(write, tmp_path):
    write(*lines_of("Created,Role,Area", "01/02/2024 {clock},{who},z{zone}"), name="my log.csv")
    write("", name="market.toml")
    message = cli("fit", "my log.csv", "--out", "m.toml", "--month-first", "--where", "Area!=z0", cwd=tmp_path).stderr
    assert cli(*shlex.split(message.splitlines()[-1])[1:], cwd=tmp_path).returncode == 0
    assert gm.load_model(tmp_path / "market-2.toml").demand == ("z1", "z2")
