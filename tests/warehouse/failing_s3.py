"""An S3 server on loopback that refuses each request which matches the pattern in a file, while that file exists."""

import logging
import re
import sys
from pathlib import Path
from threading import Lock
from urllib.parse import unquote

from moto.server import create_backend_app
from werkzeug.serving import make_server

REFUSAL = b"<Error><Code>InvalidAccessKeyId</Code><AWSAccessKeyId>made-up</AWSAccessKeyId></Error>"

if __name__ == "__main__":
    app, one_at_a_time, fault = create_backend_app("s3"), Lock(), Path(sys.argv[1])

    def serve(request, respond):
        line = unquote(f"{request['REQUEST_METHOD']} {request['PATH_INFO']}?{request['QUERY_STRING']}")
        if fault.exists() and re.search(fault.read_text(), line):
            respond("403 Forbidden", [])
            return [REFUSAL]
        with one_at_a_time:
            return app(request, respond)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    http = make_server("127.0.0.1", 0, serve, threaded=True)
    print(http.port, flush=True)
    http.serve_forever()
