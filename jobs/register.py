"""`learntrace register` under spark-submit, with the same arguments."""

import sys

from pipeline.cli import main

if __name__ == "__main__":
    sys.exit(main(["register", *sys.argv[1:]]))
