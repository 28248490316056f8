import pytest

from pipeline.errors import LearntraceError
from pipeline.spark.java import require_java
from tests.helpers import write


@pytest.mark.parametrize(
    ("version", "found"), [(None, "does not run"), ("1.8.0_292", "is Java 8"), ("11.0.2", "is Java 11")]
)
def test_a_missing_or_old_java_gets_one_line(tmp_path, monkeypatch, version, found):
    if version:
        write(tmp_path / "bin" / "java", "#!/bin/sh", f"echo 'openjdk version \"{version}\"' >&2").chmod(0o755)
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(LearntraceError, match=rf"\A.*{found}.*apt install.*\Z"):
        require_java()
