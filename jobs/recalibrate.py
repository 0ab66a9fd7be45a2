"""`cqrspark recalibrate` for spark-submit: spark-submit jobs/recalibrate.py --help"""

import sys

from cqrspark.cli import main

if __name__ == "__main__":
    main(["recalibrate", *sys.argv[1:]])
