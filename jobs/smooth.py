"""`learntrace smooth` under spark-submit, with the same arguments."""

import sys

from pipeline.cli import main

if __name__ == "__main__":
    sys.exit(main(["smooth", *sys.argv[1:]]))
