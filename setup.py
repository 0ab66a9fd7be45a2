import re
from pathlib import Path

from setuptools import find_packages, setup

ROOT = Path(__file__).parent
VERSION = re.findall(r'__version__ = "(.+)"', (ROOT / "cqrspark/version.py").read_text())[0]
# It is only in extras, because its newest version would upgrade scikit-learn on Databricks.
FOREST = "quantile-forest>=1.3.11"
# pyspark 3.5 imports distutils, which from Python 3.12 on only setuptools provides.
BESIDE_SPARK = ["pandas<3", FOREST, "setuptools; python_version >= '3.12'"]

setup(
    name="cqrspark",
    version=VERSION,
    description="Guaranteed prediction intervals on every row of a lake table, with Spark",
    long_description=(ROOT / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    packages=find_packages(include=["cqrspark", "cqrspark.*"]),
    package_data={"cqrspark": ["py.typed", "spark/ivysettings.xml"]},
    python_requires=">=3.10",
    # The lower bounds are those of Databricks 15.4 ML, so installing there upgrades nothing.
    install_requires=[
        "charset-normalizer>=2.0",
        "clevercsv>=0.8",
        "filelock>=3.9",
        "joblib>=1.2",
        "lightgbm>=4.3",
        "matplotlib>=3.7",
        "numba>=0.57",
        "numpy>=1.23",
        "pandas>=1.5.3",
        "psutil>=5.9",
        "pyarrow>=14",
        "python-dateutil>=2.8",
        "pyyaml>=6.0",
        "scikit-learn>=1.3",
        "scipy>=1.10",
        "threadpoolctl>=2.2",
    ],
    extras_require={
        # An extra, because a second pyspark breaks a Databricks runtime.
        "spark": ["pyspark>=3.5", *BESIDE_SPARK],
        "connect": ["pyspark[connect]>=3.5", *BESIDE_SPARK],
        "forest": [FOREST],
        "torch": ["torch>=2.1"],
        "mlflow": ["mlflow>=2.13"],
        "test": ["pytest>=8", "pytest-xdist>=3.8", "hypothesis>=6.100", "jedi>=0.19"],
        "lint": ["ruff", "mypy", "types-PyYAML", "types-python-dateutil"],
        "benchmarks": ["mapie>=1.6", "xgboost-cpu", "catboost", "pytabkit", FOREST],
    },
    entry_points={"console_scripts": ["cqrspark=cqrspark.cli:main"]},
)
