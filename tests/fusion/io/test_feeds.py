"""Cursor-on-Target events and the PUB socket, without a run."""

import json
import socket
from contextlib import closing
from datetime import datetime
from xml.etree.ElementTree import fromstring

import numpy as np
import pymap3d
import pytest
import zmq
from support import small

from wsmimo.fusion.io.cursor_on_target import EventBuilder
from wsmimo.fusion.io.feeds import CotFeed, PublishedLogs
from wsmimo.fusion.io.log_records import describe_track
from wsmimo.fusion.tracking.states import Track
from wsmimo.protocol.transport.publisher import Publisher
from wsmimo.radar import InputError
from wsmimo.radar.model.construction import build_system

ORIGIN = [70.0, 19.0, 40.0]


def mapped(overrides=None):
    return build_system(small({"sites.origin": ORIGIN} | (overrides or {})))


def record(system, position=(0, 0), velocity=(3, 4), variances=(4, 9, 1, 1)):
    track = Track(7, np.array(position, float), np.array(velocity, float), np.diag(variances), 0, 0)
    return describe_track(system, track)


def event_of(system, name="north", **track):
    return fromstring(EventBuilder(system, name).build(record(system, **track), 1.8e9, 0.25))


def test_an_event_states_the_track_in_cots_units():
    system = mapped()
    event = event_of(system)
    assert {key: event.get(key) for key in ("version", "uid", "type", "how", "time")} == {
        "version": "2.0",
        "uid": "wsmimo-north-7",
        "type": "a-u-G",
        "how": "m-f",
        "time": "2027-01-15T08:00:00.000000Z",
    }
    start, stale = (datetime.fromisoformat(event.get(k)).timestamp() for k in ("start", "stale"))
    assert start == pytest.approx(1.8e9 - 0.25 - 16 * 200e-6, abs=1e-5)
    assert stale > 1.8e9 + 5
    point = {key: float(value) for key, value in event.find("point").items()}
    assert point == {"lat": 70, "lon": 19, "hae": 40, "ce": 3, "le": 9999999}
    assert event.find("detail/track").attrib == {"course": "36.87", "speed": "5.000"}


def test_the_course_counts_from_north_at_the_track_and_not_at_the_origin():
    """Meridians converge by the difference in longitude times the sine of the latitude."""
    event = event_of(mapped(), position=(20e3, 0), velocity=(0, 10))
    longitude = pymap3d.enu2geodetic(20e3, 0, 0, *ORIGIN)[1]
    expected = (longitude - ORIGIN[1]) * np.sin(np.radians(ORIGIN[0]))
    assert float(event.find("detail/track").get("course")) == pytest.approx(expected, abs=0.01)


def test_numbers_keep_to_the_schema():
    event = event_of(mapped(), velocity=(-1e-4, 10), variances=(1e-10, 1e-10, 1, 1))
    assert event.find("detail/track").get("course") == "0.00"
    assert event.find("point").get("ce") == "0.000"


def test_a_target_above_the_sites_is_an_aircraft():
    assert event_of(mapped({"area.z_m": 80})).get("type") == "a-u-A"


def test_a_name_stays_text():
    event = event_of(mapped(), name='"/><a>&\x01Å')
    assert event.find("detail/contact").get("callsign") == '"/><a>&Å 7'


@pytest.mark.parametrize("url", ["tcp://127.0.0.1:1", "udp://127.0.0.1", "udp://[::1", "udp://:9"])
def test_an_address_that_is_not_udp_is_refused(url):
    with pytest.raises(InputError, match="udp://127"):
        CotFeed(url, EventBuilder(mapped(), "north"))


def test_a_datagram_that_the_system_refuses_gives_a_warning():
    system = mapped()
    with socket.socket(type=socket.SOCK_DGRAM) as reader:
        reader.bind(("127.0.0.1", 0))
        url = f"udp://127.0.0.1:{reader.getsockname()[1]}"
        with closing(CotFeed(url, EventBuilder(system, "too long" * 9000))) as feed:
            assert feed.send({"latency_s": None}, {"tracks": [record(system)]}).code == "cot-unsent"


def test_a_subscriber_that_does_not_read_loses_messages_and_blocks_nothing():
    with closing(Publisher("tcp://127.0.0.1:*", None)) as publisher, zmq.Context() as context:
        feed = PublishedLogs(publisher)
        with context.socket(zmq.SUB) as reader:
            reader.rcvhwm = 1
            reader.connect(publisher.endpoint)
            reader.subscribe("estimates")
            while not reader.poll(10):
                feed.send({"cpi": -1}, None)
            for cpi in range(2000):
                feed.send({"cpi": cpi, "padding": "x" * 20_000}, None)
            cpis = []
            while reader.poll(200):
                cpis.append(json.loads(reader.recv_multipart()[1])["cpi"])
    assert 0 in cpis
    assert len(cpis) < 1500
