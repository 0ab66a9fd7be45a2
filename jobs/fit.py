"""`cqrspark fit` for spark-submit: spark-submit jobs/fit.py --help"""

import sys

from cqrspark.cli import main

if __name__ == "__main__":
    main(["fit", *sys.argv[1:]])
