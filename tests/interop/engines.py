"""A real Hive metastore, from the jars that come with Spark, and Spark reading through it and through `tidemark ddl`."""

import re
from datetime import date
from decimal import Decimal
from pathlib import Path

import pyspark
import sqlglot
from pyspark.sql import SparkSession
from rig import Rig, expect, free_port, post

PIPELINE = """
name: my-shop
streams:
  sales:
    time: at
    topic: {partitions: 1}
    fields: {at: timestamp, Order: int, price: "decimal(8,2)", tags: list, paid: bool, due: date}
  stores: {primary_key: id, topic: {partitions: 1}, fields: {id: int, name: text}}
windows:
  daily: {from: sales, tumble: 1d, idle: 1s, topic: {partitions: 1}, select: {total: sum(price)}}
  kept: {from: sales, tumble: 1d, idle: 1s, topic: {partitions: 1}, select: {n: count(*)}, history: 1d}
"""
# The metastore listens on every address unless it is given a socket, so this hands it one on loopback.
LAUNCHER = """
import java.net.InetSocketAddress;
import org.apache.hadoop.hive.conf.HiveConf;
import org.apache.hadoop.hive.metastore.*;
import org.apache.hadoop.hive.metastore.api.ThriftHiveMetastore;
import org.apache.thrift.server.TThreadPoolServer;
import org.apache.thrift.transport.TServerSocket;

public class Metastore {
    public static void main(String[] arguments) throws Exception {
        var configuration = new HiveConf();
        var plain = new HiveMetaStore.HMSHandler("metastore", configuration, false);
        var handler = RetryingHMSHandler.getProxy(configuration, plain, false);
        var socket = new TServerSocket(new InetSocketAddress("127.0.0.1", Integer.parseInt(arguments[0])));
        var processor = new ThriftHiveMetastore.Processor<>(handler);
        new TThreadPoolServer(new TThreadPoolServer.Args(socket).processor(processor)).serve();
    }
}
"""


def start_metastore(rig: Rig) -> str:
    port, jars = free_port(), Path(pyspark.__file__).parent / "jars"
    (rig.folder / "Metastore.java").write_text(LAUNCHER)
    settings = ["datanucleus.schema.autoCreateAll=true", "hive.metastore.schema.verification=false"]
    settings.append(f"hive.metastore.warehouse.dir={rig.folder}/warehouse")
    rig.start("metastore", "java", "-cp", f"{jars}/*", *(f"-D{it}" for it in settings), "Metastore.java", str(port))
    rig.await_port("the metastore", port)
    return f"thrift://127.0.0.1:{port}"


def hive(rig: Rig) -> None:
    (rig.folder / "pipeline.yaml").write_text(PIPELINE)
    metastore = start_metastore(rig)
    up, url = rig.serve("up", "--hive", metastore)
    sales, stores = (f"{url}/v1/ingest/my-shop/{stream}" for stream in ("sales", "stores"))
    post(sales, '2024-01-01 10:00:00.123456,7,9.50,"a,b",true,2024-02-29\n2024-01-02 10:00,8,1.25,c,false,')
    post(stores, "1,One\n2,Two\n1,Uno")
    settings = {
        "spark.hadoop.hive.metastore.uris": metastore,
        "spark.sql.warehouse.dir": f"{rig.folder}/warehouse",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.hive.filesourcePartitionFileCacheSize": "0",
    }
    spark = SparkSession.builder.master("local[1]").config(map=dict(settings)).enableHiveSupport().getOrCreate()
    rig.callback(spark.stop)

    def reads(what: str, table: str, columns: str, wanted: list[tuple[object, ...]]) -> None:
        def rows() -> list[tuple[object, ...]]:
            spark.catalog.refreshTable(f"my_shop.{table}")
            return [tuple(row) for row in spark.sql(f"SELECT {columns} FROM my_shop.{table} ORDER BY 1").collect()]

        expect(f"Spark reads {what}", rows, wanted)

    def reads_all(how: str, days: list[tuple[object, ...]]) -> None:
        first = ("2024-01-01 10:00:00.123456", 7, Decimal("9.50"), ["a", "b"], True, date(2024, 2, 29))
        second = ("2024-01-02 10:00:00", 8, Decimal("1.25"), ["c"], False, None)
        reads(f"every type {how}", "sales", "string(at), `Order`, price, tags, paid, due", [first, second])
        reads(f"the newest row of each key {how}", "stores", "id, name", [(1, "Uno"), (2, "Two")])
        reads(f"the windows {how}", "daily", "window_date, total", days)

    days: list[tuple[object, ...]] = [(date(2024, 1, 1), Decimal("9.50")), (date(2024, 1, 2), Decimal("1.25"))]
    reads_all("through the metastore", days)
    assert not spark.catalog.tableExists("my_shop.kept"), "a table with history is registered as a plain folder"
    rig.tidemark("partitions", "drop", "my-shop.daily", "2024-01-01")
    expect("a dropped partition goes", lambda: spark.sql("SHOW PARTITIONS my_shop.daily").count(), 1)

    up.terminate()
    up.wait()
    (rig.folder / "pipeline.yaml").write_text(PIPELINE.replace("due: date", "due: date, note: text"))
    up, _ = rig.serve("up", "--hive", metastore)
    reads("a new column", "sales", "note", [(None,), (None,)])
    up.terminate()
    up.wait()

    for dialect in ("spark", "hive"):
        spark.sql("DROP VIEW my_shop.stores")
        for table in spark.sql("SHOW TABLES IN my_shop").collect():
            spark.sql(f"DROP TABLE my_shop.{table.tableName}")
        # Delta's own jars are not here.
        for statement in rig.tidemark("ddl", ".", "--dialect", dialect).split(";"):
            if statement and not re.search(r"USING DELTA|io\.delta", statement):
                spark.sql(statement)
        reads_all(f"by the DDL for {dialect}", days[1:])
    statements = sqlglot.parse(rig.tidemark("ddl", ".", "--dialect", "trino"), read="trino")
    expect("the DDL for Trino parses", lambda: any(isinstance(it, sqlglot.exp.Create) for it in statements), True)
