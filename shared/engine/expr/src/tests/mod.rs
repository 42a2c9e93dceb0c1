//! Each expected answer is Postgres's, unless it is about a listed difference. `tests/sql` compares many more.

mod answers;
mod messages;
mod overflow;

use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::Result;
use datafusion::prelude::{DataFrame, SessionConfig, SessionContext};

use crate::{describe, parse_statement, plan_query};

const TABLES: [&str; 2] = [
    "CREATE TABLE a(id BIGINT, k BIGINT, price DECIMAL(10, 2), f DOUBLE, s TEXT, d DATE, ts TIMESTAMPTZ) AS VALUES
     (1, 1, 1.15, 0, 'abc', '2024-07-01', '2024-07-02 02:30:00Z'),
     (2, 1, 2.53, 2.5, 'a.c', '9999-12-31', '9999-12-31 23:59:59Z'),
     (3, 2, NULL, NULL, NULL, NULL, NULL),
     (4, NULL, NULL, NULL, NULL, NULL, NULL)",
    "CREATE TABLE b(k BIGINT, n BIGINT) AS VALUES (1, 1), (1, 3), (2, NULL), (5, 3), (NULL, 4)",
];

fn session() -> SessionContext {
    crate::session(SessionConfig::new(), Default::default())
}

async fn session_with_tables() -> SessionContext {
    let session = session();
    for table in TABLES {
        session.sql(table).await.unwrap();
    }
    session
}

/// Rows like `1,a; 2,null`.
async fn answer(session: &SessionContext, sql: &str) -> Result<String, String> {
    let running = async {
        let plan = plan_query(&session.state(), parse_statement(sql)?).await?;
        DataFrame::new(session.state(), plan).collect().await
    };
    let (options, mut lines) = (FormatOptions::new().with_null("null"), Vec::new());
    for rows in running.await.map_err(|error| describe(&error))? {
        let columns: Vec<_> = rows.columns().iter().map(|it| ArrayFormatter::try_new(it, &options).unwrap()).collect();
        let line = |row| Vec::from_iter(columns.iter().map(|column| column.value(row).to_string())).join(",");
        lines.extend((0..rows.num_rows()).map(line));
    }
    Ok(lines.join("; "))
}
