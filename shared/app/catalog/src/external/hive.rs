//! Keeping tables in a Hive metastore. The numbers are those of the fields in its `hive_metastore.thrift`.
//!
//! Our tables are external, and no call here lets the metastore delete a file.

use std::collections::BTreeSet;
use std::net::{TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use tidemark_types::Column;

use super::External;
use super::table::{backticked, hive_type};
use super::wire::{Connection, Thrift};

const PORT: u16 = 9083;
const PATIENCE: Duration = Duration::from_secs(10);
const PARTITIONS_PER_CALL: usize = 100;
/// Table parameters: one marks a table as ours, and one says what it was registered as.
const OWNER: &str = "tidemark.table";
const DEFINITION: &str = "tidemark.definition";

#[derive(Debug, thiserror::Error)]
pub enum HiveError {
    #[error("cannot connect: {0}")]
    Connect(#[from] std::io::Error),
    #[error("{call} failed: {cause}")]
    Call { call: &'static str, cause: String },
    #[error("it has a table {0} that is not this pipeline's; drop or rename that")]
    Taken(String),
}

#[derive(Clone)]
pub struct MetastoreAddress {
    host: String,
    port: u16,
}

pub struct Metastore(Connection);

impl FromStr for MetastoreAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = url::Url::parse(text).ok().filter(|url| url.scheme() == "thrift");
        let address =
            url.and_then(|url| Some(Self { host: url.host_str()?.to_owned(), port: url.port().unwrap_or(PORT) }));
        address.ok_or("write it like thrift://metastore:9083")
    }
}

impl std::fmt::Display for MetastoreAddress {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl Metastore {
    pub fn connect(address: &MetastoreAddress) -> Result<Self, HiveError> {
        let mut socket = Err(std::io::ErrorKind::NotFound.into());
        for candidate in address.to_string().to_socket_addrs()? {
            socket = socket.or_else(|_| TcpStream::connect_timeout(&candidate, PATIENCE));
        }
        let socket = socket?;
        socket.set_read_timeout(Some(6 * PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(Connection::new(socket)?))
    }

    /// Brings the table up to date, and returns the partitions that it has there. One that must be read through its log
    /// is taken out instead.
    pub fn register(&mut self, external: &External<'_>) -> Result<BTreeSet<String>, HiveError> {
        let (database, files) = (external.database(), external.name_of_files());
        let view = external.table.has_primary_key.then_some(&*external.table.name);
        if external.needs_log() {
            for name in view.into_iter().chain([&*files]) {
                if self.table(&database, name)?.is_some_and(|table| is_ours(&table, external)) {
                    self.drop_table(&database, name)?;
                }
            }
            return Ok(BTreeSet::new());
        }
        if self.call("get_database", [(1, database.as_str().into())], Some(1))?.is_none() {
            let description =
                Thrift::of([(1, database.as_str().into()), (2, "Kept by Tidemark".into()), (4, Thrift::map([]))]);
            self.call("create_database", [(1, description)], Some(1))?;
        }
        self.keep(external, &files, None)?;
        if let Some(view) = view {
            let rows = external.newest_rows(&format!("{}.{}", backticked(&database), backticked(&files)), backticked);
            self.keep(external, view, Some(&rows.to_lowercase()))?;
        }
        if external.table.partitioning.is_none() {
            return Ok(BTreeSet::new());
        }
        // Left out, the limit on their number is "none".
        let names =
            self.call("get_partition_names", [(1, database.as_str().into()), (2, files.as_str().into())], None)?;
        let names = if let Some(Thrift::Texts(names)) = names { names } else { Vec::new() };
        Ok(names.iter().filter_map(|name| Some(name.split_once('=')?.1.to_owned())).collect())
    }

    pub fn add_partitions(&mut self, external: &External<'_>, values: &[&String]) -> Result<(), HiveError> {
        let Some(column) = external.partition_column() else { return Ok(()) };
        let [database, name] = [external.database(), external.name_of_files()].map(Thrift::Text);
        let partition = |value: &&String| {
            let folder =
                storage(&external.table.columns, &format!("{}/{}={value}", external.hadoop_location(), column.name));
            let (values, never) = (Thrift::Texts(vec![(*value).clone()]), Thrift::Int(0));
            Thrift::of([
                (1, values),
                (2, database.clone()),
                (3, name.clone()),
                (4, never.clone()),
                (5, never),
                (6, folder),
                (7, Thrift::map([])),
            ])
        };
        for some in values.chunks(PARTITIONS_PER_CALL) {
            let (all, if_absent, answer) =
                (Thrift::Structs(some.iter().map(partition).collect()), Thrift::Bool(true), Thrift::Bool(false));
            let request = Thrift::of([(1, database.clone()), (2, name.clone()), (3, all), (4, if_absent), (5, answer)]);
            self.call("add_partitions_req", [(1, request)], None)?;
        }
        Ok(())
    }

    pub fn drop_partition(&mut self, external: &External<'_>, value: &str) -> Result<(), HiveError> {
        let [database, name] = [external.database(), external.name_of_files()].map(Thrift::Text);
        let (values, deletes_files) = (Thrift::Texts(vec![value.to_owned()]), Thrift::Bool(false));
        self.call("drop_partition", [(1, database), (2, name), (3, values), (4, deletes_files)], Some(1)).map(drop)
    }

    /// A table over the files, or with `query` a view. One that has changed is made anew: a metastore compares columns
    /// by their position, and refuses to put a new one before the lineage.
    fn keep(&mut self, external: &External<'_>, name: &str, query: Option<&str>) -> Result<(), HiveError> {
        let (database, wanted) = (external.database(), definition(external, name, query));
        match self.table(&database, name)? {
            Some(found) if !is_ours(&found, external) => return Err(HiveError::Taken(format!("{database}.{name}"))),
            Some(found) if found.field(9).entry(DEFINITION) == wanted.field(9).entry(DEFINITION) => return Ok(()),
            Some(_) => self.drop_table(&database, name)?,
            None => {}
        }
        self.call("create_table", [(1, wanted)], None).map(drop)
    }

    fn table(&mut self, database: &str, name: &str) -> Result<Option<Thrift>, HiveError> {
        let found = self.call("get_table_req", [(1, Thrift::of([(1, database.into()), (2, name.into())]))], Some(2))?;
        Ok(found.map(|result| result.field(1).clone()))
    }

    fn drop_table(&mut self, database: &str, name: &str) -> Result<(), HiveError> {
        let deletes_files = Thrift::Bool(false);
        self.call("drop_table", [(1, database.into()), (2, name.into()), (3, deletes_files)], Some(1)).map(drop)
    }

    /// `None` for the exception that is `expected`.
    fn call<const N: usize>(
        &mut self,
        call: &'static str,
        arguments: [(i16, Thrift); N],
        expected: Option<i16>,
    ) -> Result<Option<Thrift>, HiveError> {
        let answer = self
            .0
            .call(call, &Thrift::of(arguments))
            .map_err(|error| HiveError::Call { call, cause: describe(error) })?;
        match (1..=5).find(|number| *answer.field(*number) != Thrift::Other) {
            None => Ok(Some(answer.field(0).clone())),
            thrown if thrown == expected => Ok(None),
            Some(thrown) => match answer.field(thrown).field(1) {
                Thrift::Text(cause) => Err(HiveError::Call { call, cause: cause.clone() }),
                _ => Err(HiveError::Call { call, cause: "it gives no reason".to_owned() }),
            },
        }
    }
}

/// On its own, the error shows only its kind.
fn describe(error: thrift::Error) -> String {
    match error {
        thrift::Error::Transport(it) => {
            format!("{}; a metastore that wants Kerberos or TLS is not supported", it.message)
        }
        thrift::Error::Protocol(it) => format!("{}; is this a metastore?", it.message),
        thrift::Error::Application(it) => it.message,
        thrift::Error::User(it) => it.to_string(),
    }
}

fn is_ours(table: &Thrift, external: &External<'_>) -> bool {
    table.field(9).entry(OWNER) == Some(&external.table.to_string())
}

fn definition(external: &External<'_>, name: &str, query: Option<&str>) -> Thrift {
    let (table, location, folders) =
        (external.table, external.hadoop_location(), Vec::from_iter(external.partition_column()));
    // A parameter holds only 4,000 characters in some metastores.
    let words =
        table.stored_columns().iter().fold(location.clone(), |words, it| format!("{words},{} {}", it.name, it.ty));
    let (owner, digest) = (table.to_string(), blake3::hash(words.as_bytes()).to_string());
    let is_external = if query.is_some() { "FALSE" } else { "TRUE" };
    let parameters = Thrift::map([("EXTERNAL", is_external), (OWNER, &owner), (DEFINITION, &digest)]);
    let (kind, storage, folders) = match query {
        Some(_) => (
            "VIRTUAL_VIEW",
            Thrift::of([(1, fields(&table.stored_columns())), (7, Thrift::of([(3, Thrift::map([]))]))]),
            fields(&[]),
        ),
        None => ("EXTERNAL_TABLE", storage(&table.columns, &location), fields(&folders)),
    };
    let query = query.map_or(Thrift::Other, Thrift::from);
    Thrift::of([
        (1, name.into()),
        (2, Thrift::Text(external.database())),
        (3, "tidemark".into()),
        (7, storage),
        (8, folders),
        (9, parameters),
        (10, query.clone()),
        (11, query),
        (12, kind.into()),
    ])
}

fn fields(columns: &[Column]) -> Thrift {
    let field =
        |it: &Column| Thrift::of([(1, Thrift::Text(it.name.to_lowercase())), (2, Thrift::Text(hive_type(it.ty)))]);
    Thrift::Structs(columns.iter().map(field).collect())
}

fn storage(columns: &[Column], location: &str) -> Thrift {
    let class = |name: &str| Thrift::Text(format!("org.apache.hadoop.hive.ql.io.parquet.{name}"));
    let no_buckets = Thrift::Int(-1);
    Thrift::of([
        (1, fields(columns)),
        (2, location.into()),
        (3, class("MapredParquetInputFormat")),
        (4, class("MapredParquetOutputFormat")),
        (6, no_buckets),
        (7, Thrift::of([(2, class("serde.ParquetHiveSerDe")), (3, Thrift::map([("serialization.format", "1")]))])),
        (8, Thrift::Texts(Vec::new())),
        (9, Thrift::Structs(Vec::new())),
        (10, Thrift::map([])),
    ])
}
