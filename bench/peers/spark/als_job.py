"""MLlib's ALS with its defaults (rank 10, ten iterations), trained once on the lake's ratings, and saved."""

import sys

from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession


def main(lake: str, out: str) -> None:
    spark = SparkSession.builder.getOrCreate()
    ratings = spark.read.parquet(f"{lake}/ratings").selectExpr(
        "int(user_id) user", "int(movie_id) item", "float(rating)"
    )
    # A block a core, where the default is ten, so that fewer factors are shuffled.
    ALS(implicitPrefs=True, numUserBlocks=2, numItemBlocks=2, seed=1).fit(ratings).save(out)


if __name__ == "__main__":
    main(*sys.argv[1:])
