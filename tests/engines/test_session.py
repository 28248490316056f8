"""The local Spark session that a command starts."""

import stat
import tempfile
from pathlib import Path

import psutil
import pytest

from pipeline.engines.spark import session


def test_workers_are_reached_through_unix_sockets_in_a_private_folder(spark):
    folder = spark.conf.get("spark.python.unix.domain.socket.dir", None)
    if spark.version < "4.1" or len(tempfile.gettempdir()) > 40:
        pytest.skip("Unix sockets need Spark 4.1 and a short temporary folder")

    def own_sockets(_):
        return [connection.laddr for connection in psutil.Process().net_connections("all")]

    (sockets,) = spark.sparkContext.parallelize([0], 1).map(own_sockets).collect()
    assert {Path(address).parent for address in sockets if address} == {Path(folder)}
    assert stat.S_IMODE(Path(folder).stat().st_mode) == 0o700


def test_a_folder_too_deep_for_a_socket_leaves_spark_on_tcp(tmp_path, monkeypatch):
    (deep := tmp_path / ("é" * 31)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(deep))
    assert session._unix_sockets() == {}
