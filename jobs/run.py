"""`cqrspark run` for spark-submit: spark-submit jobs/run.py --help"""

import sys

from cqrspark.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
