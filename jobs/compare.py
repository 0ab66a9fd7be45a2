"""`cqrspark compare` for spark-submit: spark-submit jobs/compare.py --help"""

import sys

from cqrspark.cli import main

if __name__ == "__main__":
    main(["compare", *sys.argv[1:]])
