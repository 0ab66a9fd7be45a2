"""`cqrspark nightly` for spark-submit: spark-submit jobs/nightly.py --help"""

import sys

from cqrspark.cli import main

if __name__ == "__main__":
    main(["nightly", *sys.argv[1:]])
