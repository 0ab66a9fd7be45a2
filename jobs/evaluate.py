"""`cqrspark evaluate` for spark-submit: spark-submit jobs/evaluate.py --help"""

import sys

from cqrspark.cli import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
