//! Takes lake tables and registers them in a Hive metastore. The numbers are field ids from `hive_metastore.thrift`.
//!
//! Our tables are external, and no call here lets the metastore delete a file.

use std::collections::BTreeSet;
use std::net::{TcpStream, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use tidemark_types::Column;

use super::ExternalTable;
use super::table::{backticked, hive_type};
use super::wire::{Connection, Thrift};

const DEFAULT_PORT: u16 = 9083;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);
const READ_TIMEOUT: Duration = Duration::from_secs(60);
const PARTITIONS_PER_CALL: usize = 100;
/// The table parameter that marks a table as ours.
const OWNER_PARAMETER: &str = "tidemark.table";
/// The table parameter with a hash of the location and columns that the table was registered with.
const DEFINITION_PARAMETER: &str = "tidemark.definition";
/// The field of the metastore's `Table` that has its parameters.
const PARAMETERS_FIELD: i16 = 9;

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
        let address = url.and_then(|url| {
            let host = url.host_str()?.to_owned();
            Some(Self { host, port: url.port().unwrap_or(DEFAULT_PORT) })
        });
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
            socket = socket.or_else(|_| TcpStream::connect_timeout(&candidate, CONNECT_TIMEOUT));
        }
        let socket = socket?;
        socket.set_read_timeout(Some(READ_TIMEOUT))?;
        socket.set_write_timeout(Some(WRITE_TIMEOUT))?;
        Ok(Self(Connection::new(socket)?))
    }

    /// Brings the table up to date, and returns the partitions that the metastore has for it. A table that must be read
    /// through its Delta log is removed from the metastore instead.
    pub fn register(&mut self, external: &ExternalTable<'_>) -> Result<BTreeSet<String>, HiveError> {
        let database = external.database();
        let files = external.files_table_name();
        let view = external.table.has_primary_key.then_some(&*external.table.name);
        if external.needs_log() {
            for name in view.into_iter().chain([&*files]) {
                if self.table(&database, name)?.is_some_and(|table| is_registered_for(&table, external)) {
                    self.drop_table(&database, name)?;
                }
            }
            return Ok(BTreeSet::new());
        }
        // The expected exceptions say that the database is absent, and that somebody else has just created it.
        if self.call("get_database", [(1, database.as_str().into())], Some(1))?.is_none() {
            let description =
                Thrift::of([(1, database.as_str().into()), (2, "Kept by Tidemark".into()), (4, Thrift::map([]))]);
            self.call("create_database", [(1, description)], Some(1))?;
        }
        self.ensure_table(external, &files, None)?;
        if let Some(view) = view {
            let qualified_name = format!("{}.{}", backticked(&database), backticked(&files));
            let rows = external.newest_rows_query(&qualified_name, backticked);
            self.ensure_table(external, view, Some(&rows.to_lowercase()))?;
        }
        if external.table.partitioning.is_none() {
            return Ok(BTreeSet::new());
        }
        // Without the argument that limits their number, all the names are returned.
        let names =
            self.call("get_partition_names", [(1, database.as_str().into()), (2, files.as_str().into())], None)?;
        let names = if let Some(Thrift::Texts(names)) = names { names } else { Vec::new() };
        Ok(names.iter().filter_map(|name| Some(name.split_once('=')?.1.to_owned())).collect())
    }

    pub fn add_partitions(&mut self, external: &ExternalTable<'_>, values: &[&String]) -> Result<(), HiveError> {
        let Some(column) = external.partition_column() else { return Ok(()) };
        let database = Thrift::Text(external.database());
        let name = Thrift::Text(external.files_table_name());
        let partition = |value: &&String| {
            let location = format!("{}/{}={value}", external.hadoop_location(), column.name);
            let folder = storage(&external.table.columns, &location);
            let values = Thrift::Texts(vec![(*value).clone()]);
            // For the times of creation and of last access.
            let never = Thrift::Int(0);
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
        for chunk in values.chunks(PARTITIONS_PER_CALL) {
            let partitions = Thrift::Structs(chunk.iter().map(partition).collect());
            let if_absent = Thrift::Bool(true);
            let needs_result = Thrift::Bool(false);
            let request = Thrift::of([
                (1, database.clone()),
                (2, name.clone()),
                (3, partitions),
                (4, if_absent),
                (5, needs_result),
            ]);
            self.call("add_partitions_req", [(1, request)], None)?;
        }
        Ok(())
    }

    pub fn drop_partition(&mut self, external: &ExternalTable<'_>, value: &str) -> Result<(), HiveError> {
        let database = Thrift::Text(external.database());
        let name = Thrift::Text(external.files_table_name());
        let values = Thrift::Texts(vec![value.to_owned()]);
        let deletes_files = Thrift::Bool(false);
        self.call("drop_partition", [(1, database), (2, name), (3, values), (4, deletes_files)], Some(1)).map(drop)
    }

    /// Creates a table over the files or, with `query`, a view. If its definition has changed, it is dropped and
    /// created again. It cannot be altered: a new field goes before Tidemark's own columns, such as `_load_id`, and a
    /// metastore compares columns by position, and so would refuse that as a change of their types.
    fn ensure_table(&mut self, external: &ExternalTable<'_>, name: &str, query: Option<&str>) -> Result<(), HiveError> {
        let database = external.database();
        let wanted = definition(external, name, query);
        let wanted_hash = wanted.field(PARAMETERS_FIELD).entry(DEFINITION_PARAMETER);
        match self.table(&database, name)? {
            Some(found) if !is_registered_for(&found, external) => {
                return Err(HiveError::Taken(format!("{database}.{name}")));
            }
            Some(found) if found.field(PARAMETERS_FIELD).entry(DEFINITION_PARAMETER) == wanted_hash => return Ok(()),
            Some(_) => self.drop_table(&database, name)?,
            None => {}
        }
        self.call("create_table", [(1, wanted)], None).map(drop)
    }

    /// `None` if the metastore has no such table.
    fn table(&mut self, database: &str, name: &str) -> Result<Option<Thrift>, HiveError> {
        let request = Thrift::of([(1, database.into()), (2, name.into())]);
        let found = self.call("get_table_req", [(1, request)], Some(2))?;
        Ok(found.map(|result| result.field(1).clone()))
    }

    fn drop_table(&mut self, database: &str, name: &str) -> Result<(), HiveError> {
        let deletes_files = Thrift::Bool(false);
        self.call("drop_table", [(1, database.into()), (2, name.into()), (3, deletes_files)], Some(1)).map(drop)
    }

    /// Returns the call's result, or `None` if it throws the exception with the field id `expected_exception`.
    fn call<const N: usize>(
        &mut self,
        call: &'static str,
        arguments: [(i16, Thrift); N],
        expected_exception: Option<i16>,
    ) -> Result<Option<Thrift>, HiveError> {
        let answer = self
            .0
            .call(call, &Thrift::of(arguments))
            .map_err(|error| HiveError::Call { call, cause: error_message(error) })?;
        // Field 0 of an answer is the result, and the fields after it are the exceptions that the call declares.
        match (1..=5).find(|number| *answer.field(*number) != Thrift::Other) {
            None => Ok(Some(answer.field(0).clone())),
            thrown if thrown == expected_exception => Ok(None),
            Some(thrown) => match answer.field(thrown).field(1) {
                Thrift::Text(cause) => Err(HiveError::Call { call, cause: cause.clone() }),
                _ => Err(HiveError::Call { call, cause: "it gives no reason".to_owned() }),
            },
        }
    }
}

/// Returns the error's message. Its `Display` shows only its kind.
fn error_message(error: thrift::Error) -> String {
    match error {
        thrift::Error::Transport(cause) => {
            format!("{}; a metastore that wants Kerberos or TLS is not supported", cause.message)
        }
        thrift::Error::Protocol(cause) => format!("{}; is this a metastore?", cause.message),
        thrift::Error::Application(cause) => cause.message,
        thrift::Error::User(cause) => cause.to_string(),
    }
}

/// Whether Tidemark has registered the metastore's `table` for this lake table.
fn is_registered_for(table: &Thrift, external: &ExternalTable<'_>) -> bool {
    table.field(PARAMETERS_FIELD).entry(OWNER_PARAMETER) == Some(&external.table.to_string())
}

/// The metastore's `Table`: an external table over the files or, with `query`, a view.
fn definition(external: &ExternalTable<'_>, name: &str, query: Option<&str>) -> Thrift {
    let table = external.table;
    let location = external.hadoop_location();
    let partition_columns = Vec::from_iter(external.partition_column());
    let stored_columns = table.stored_columns();
    let append_column = |text: String, column: &Column| format!("{text},{} {}", column.name, column.ty);
    let layout = stored_columns.iter().fold(location.clone(), append_column);
    // Hashed, because a parameter holds only 4,000 characters in some metastores.
    let digest = blake3::hash(layout.as_bytes()).to_string();
    let owner = table.to_string();
    let is_external = if query.is_some() { "FALSE" } else { "TRUE" };
    let parameters =
        Thrift::map([("EXTERNAL", is_external), (OWNER_PARAMETER, &owner), (DEFINITION_PARAMETER, &digest)]);
    let (kind, storage, partition_keys) = match query {
        Some(_) => (
            "VIRTUAL_VIEW",
            Thrift::of([(1, field_schemas(&stored_columns)), (7, Thrift::of([(3, Thrift::map([]))]))]),
            field_schemas(&[]),
        ),
        None => ("EXTERNAL_TABLE", storage(&table.columns, &location), field_schemas(&partition_columns)),
    };
    let query = query.map_or(Thrift::Other, Thrift::from);
    Thrift::of([
        (1, name.into()),
        (2, Thrift::Text(external.database())),
        (3, "tidemark".into()),
        (7, storage),
        (8, partition_keys),
        (PARAMETERS_FIELD, parameters),
        (10, query.clone()),
        (11, query),
        (12, kind.into()),
    ])
}

fn field_schemas(columns: &[Column]) -> Thrift {
    let field = |column: &Column| {
        let name = Thrift::Text(column.name.to_lowercase());
        Thrift::of([(1, name), (2, Thrift::Text(hive_type(column.ty)))])
    };
    Thrift::Structs(columns.iter().map(field).collect())
}

/// The metastore's `StorageDescriptor` for a folder of Parquet files.
fn storage(columns: &[Column], location: &str) -> Thrift {
    let class = |name: &str| Thrift::Text(format!("org.apache.hadoop.hive.ql.io.parquet.{name}"));
    let no_buckets = Thrift::Int(-1);
    Thrift::of([
        (1, field_schemas(columns)),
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
