//! Two copies of each service under traffic, and the checks that everything came out once.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use rand::prelude::*;
use serde_json::json;
use tidemark_config::Pipeline;
use tidemark_kafka::{Cluster, Subscription};
use tidemark_schema::Table;

use super::link::Link;
use super::traffic::{Expected, Pace, STORES, Traffic};
use crate::audit::assert_revisions_grow;
use crate::harness::{Deployment, Process, Servers, eventually, lake_by_folder, lake_by_log, same};

pub const TUMBLING: &str = include_str!("pipeline.yaml");
pub const EVERY_KIND: &str = concat!(include_str!("pipeline.yaml"), include_str!("other_windows.yaml"));

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Service {
    Ingest,
    Processor,
    Sink,
    Registrar,
}

impl Service {
    pub const ALL: [Self; 4] = [Self::Ingest, Self::Processor, Self::Sink, Self::Registrar];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

pub struct Rig {
    pub rng: StdRng,
    pub traffic: Traffic,
    pub copies: BTreeMap<Service, Vec<Process>>,
    pub link: Link,
    pub deployment: Deployment,
    /// Only to know when to go on; the verdict does not use these.
    pipeline: Pipeline,
    cluster: Cluster,
}

impl Rig {
    pub fn start(servers: Arc<Servers>, pipeline: &str, seed: u64, pace: Pace) -> Self {
        let (link, deployment) = (Link::to(&servers.brokers), Deployment::on(servers, pipeline));
        // One after the other, so that copy n has the folder `instances/SERVICE-n`.
        let start = |service: Service| {
            (service, (0..2).map(|_| deployment.start(&service.name(), &["--kafka", &link.address()])).collect())
        };
        let copies: BTreeMap<_, Vec<_>> = Service::ALL.map(start).into();
        let stores: String = (0..STORES).map(|store| format!("s{store:02},{}\n", store % 3)).collect();
        copies[&Service::Ingest][0].post("/v1/ingest/shop/stores", stores).receipt();
        let traffic = Traffic::start([0, 1].map(|copy| copies[&Service::Ingest][copy].http.clone()), seed, pace);
        let (pipeline, cluster) = (
            Pipeline::parse(pipeline, Path::new("faults")).unwrap(),
            Cluster::new(deployment.servers.brokers.as_str().into(), &deployment.prefix).unwrap(),
        );
        let rig = Self { rng: StdRng::seed_from_u64(seed), traffic, copies, link, deployment, pipeline, cluster };
        rig.await_flow(true);
        rig
    }

    pub fn copy(&mut self, service: Service, copy: usize) -> &mut Process {
        &mut self.copies.get_mut(&service).unwrap()[copy]
    }

    /// Waits until a load acknowledged from now on has reached the windows, their topic, the lake and perhaps Postgres.
    pub fn await_flow(&self, to_postgres: bool) {
        self.traffic.await_acknowledgement();
        let stores = |table: &Arc<Table>| {
            [
                Some(Subscription::lake(table)),
                (to_postgres && table.sinks.postgres).then(|| Subscription::postgres(table)),
            ]
        };
        let windows = || self.pipeline.windows.iter().map(|window| Subscription::window(&window.topology()));
        let first = windows().map(|mut stages| stages.remove(0));
        self.await_consumers(first.chain(stores(&self.pipeline.streams[1].table).into_iter().flatten()));
        windows().for_each(|stages| self.await_consumers(stages.into_iter().skip(1)));
        self.await_consumers(stores(&self.pipeline.windows[0].table).into_iter().flatten());
    }

    /// They all read one topic.
    fn await_consumers(&self, consumers: impl Iterator<Item = Subscription>) {
        let mut extents = None;
        for Subscription { group, table, .. } in consumers {
            let extents = extents.get_or_insert_with(|| eventually(|| self.cluster.extents(&table.topic.name)));
            eventually(|| match self.cluster.lag(&group, &table.topic.name, extents) {
                Ok(0) => Ok(()),
                behind => Err(format!("{group}: {behind:?}")),
            });
        }
    }

    /// Stops the traffic, and compares everything with what the client worked out for itself.
    pub fn verify(&mut self) -> Expected {
        let (expected, deployment) = (self.traffic.finish(), &self.deployment);
        let line = |((store, hour), [count, sum, largest]): (&(String, i64), &[i64; 3])| {
            format!("{store},{hour},{count},{sum},{largest}")
        };
        let hourly: Vec<_> = expected.hourly.iter().map(line).collect();
        let (rows, total) =
            expected.hourly.values().fold((0, 0), |(rows, total), [count, sum, _]| (rows + count, total + sum));
        let windows = |from| {
            format!(
                "SELECT store, extract(epoch FROM window_start)::BIGINT, sales, total, largest FROM {from} ORDER BY 1, 2"
            )
        };

        deployment.await_postgres(&windows("shop.hourly WHERE final"), &hourly);
        deployment.await_postgres("SELECT count(*), sum(amount) FROM shop.sales", &[format!("{rows},{total}")]);
        deployment.await_postgres(
            "SELECT count(*), sum(accepted) FROM tidemark.loads WHERE stream = 'sales'",
            &[format!("{},{rows}", expected.loads)],
        );
        let counts = [
            format!("hourly,{}", hourly.len()),
            format!("sales,{rows}"),
            format!("sales_rejects,{}", expected.rejected),
        ];
        deployment.await_postgres(
            "SELECT table_name, row_count FROM tidemark.tables WHERE table_name ~ '^(hourly|sales|sales_rejects)$' ORDER BY 1",
            &counts,
        );
        deployment.await_postgres("SELECT count(*) > 0 FROM tidemark.runs WHERE name = 'compact'", &["t"]);
        let ledger = deployment.run(&["audit", "."]).lines().join("\n");
        assert!(!ledger.contains("not checked") && !ledger.contains("unchecked"), "{ledger}");

        let types = json!({"store": "VARCHAR", "window_start": "TIMESTAMPTZ", "sales": "BIGINT", "total": "BIGINT", "largest": "BIGINT"});
        same(&deployment.newest_in_topic("shop.hourly", &types, &windows("t")), &hourly).unwrap();
        assert_revisions_grow(deployment, "shop.hourly");
        for read in [lake_by_log, lake_by_folder] {
            same(&read(&deployment.table("shop.hourly"), &windows("t")), &hourly).unwrap();
            let sales = read(
                &deployment.table("shop.sales"),
                "SELECT count(*), count(DISTINCT (_load_id, _line)), sum(amount) FROM t",
            );
            assert_eq!(sales, [format!("{rows},{rows},{total}")]);
        }
        // Which rows were late depends on the order they came in, but each is in exactly one of the two tables.
        let late = format!("read_parquet('{}/*=*/*.parquet')", deployment.table("shop.prompt_late").display());
        let both = format!(
            "SELECT sum(sales), sum(total) FROM (SELECT sales, total FROM t UNION ALL SELECT 1, amount FROM {late})"
        );
        eventually(|| same(&lake_by_log(&deployment.table("shop.prompt"), &both), &[format!("{rows},{total}")]));
        if self.pipeline.windows.iter().any(|window| window.shuffle.is_some()) {
            self.verify_other_windows();
        }
        expected
    }

    /// `audit` has compared each of them with batch SQL. This is DuckDB's opinion, from the stream's verified rows.
    fn verify_other_windows(&self) {
        let sessions = "SELECT region, band, min(\"at\"), count(*), count(DISTINCT store) FROM (
            SELECT *, sum(begins) OVER (PARTITION BY region, band ORDER BY \"at\") AS number FROM (
                SELECT *, coalesce(epoch(\"at\") - epoch(lag(\"at\") OVER (PARTITION BY region, band ORDER BY \"at\")) >= 120, true)::INT AS begins
                FROM (SELECT store, \"at\", store[2:]::INT % 3 AS region, amount // 500 AS band FROM t))) GROUP BY region, band, number";
        let leaders = "SELECT *, row_number() OVER (PARTITION BY day ORDER BY mean DESC, store) AS place FROM (
            SELECT timezone('Europe/Rome', \"at\")::DATE - back AS day, store, sum(amount) // count(*) AS mean
            FROM t, (VALUES (0), (1)) AS days(back) GROUP BY ALL) QUALIFY place <= 3";
        for (table, columns, batch) in [
            ("shop.visits", "region, band, window_start, sales, stores", sessions),
            ("shop.leaders", "window_date, store, mean, rank", leaders),
            ("shop.totals", "store, total", "SELECT store, sum(amount) FROM t GROUP BY 1"),
        ] {
            let read = |table, sql: &str| lake_by_log(&self.deployment.table(table), &format!("{sql} ORDER BY ALL"));
            let expected = read("shop.sales", batch);
            eventually(|| same(&read(table, &format!("SELECT {columns} FROM t")), &expected));
        }
    }
}
