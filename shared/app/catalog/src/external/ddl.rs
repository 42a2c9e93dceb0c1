//! Takes a lake table and gives the DDL that defines it in another engine. Running the DDL again adds new partitions.

use std::str::FromStr;

use tidemark_schema::quote;
use tidemark_types::{Column, Type};

use super::ExternalTable;
use super::table::{backticked, hive_type};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Hive,
    Spark,
    Trino,
    DuckDb,
}

impl FromStr for Dialect {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let dialects = [Self::Hive, Self::Spark, Self::Trino, Self::DuckDb];
        let index = Self::NAMES.iter().position(|known| known.eq_ignore_ascii_case(name));
        index.map(|index| dialects[index]).ok_or("there is no such dialect")
    }
}

impl Dialect {
    pub const NAMES: [&str; 4] = ["hive", "spark", "trino", "duckdb"];

    /// Returns advice for whoever runs the statements, as the lines of a comment. `prefers_log` is whether `--delta`
    /// was given.
    pub fn notes(self, prefers_log: bool) -> Vec<&'static str> {
        let mut notes = Vec::new();
        if !prefers_log {
            notes.push("A reader of the plain folders can see rows twice while a table is compacted or rewritten.");
            notes.push("If the engine has a Delta connector, adding `--delta` is the safer choice.");
        }
        if self == Self::Hive {
            notes.push("Hive 2 and 3 cannot read the timestamp columns, which Parquet holds as 64-bit microseconds.");
            notes.push("Read such tables with Spark or Trino, or their plain folders with Hive 4.");
        }
        notes
    }

    /// Returns the statements, without their semicolons. `has_files` is whether the table has any data file yet. DuckDB
    /// fails to create a view over no files, so it then gets an empty view with the right columns.
    pub fn statements(self, external: &ExternalTable<'_>, has_files: bool) -> Vec<String> {
        let schema = self.schema(external);
        let files = self.name(external, &external.files_table_name());
        let mut statements = vec![format!("CREATE SCHEMA IF NOT EXISTS {schema}")];
        statements.extend(match self {
            Self::Hive | Self::Spark => self.hadoop_statements(external, &files),
            Self::Trino => self.trino_statements(external, &files),
            Self::DuckDb => vec![self.duckdb_view(external, &files, has_files)],
        });
        if external.table.has_primary_key {
            let view = self.name(external, &external.table.name);
            let rows = external.newest_rows_query(&files, self.quote());
            statements.push(format!("CREATE OR REPLACE VIEW {view} AS\n{rows}"));
        }
        statements
    }

    /// The statements for Hive or Spark. `name` is the quoted name of the table over the files.
    fn hadoop_statements(self, external: &ExternalTable<'_>, name: &str) -> Vec<String> {
        let location = self.string_literal(&external.hadoop_location());
        let partition_column = external.partition_column();
        let file_columns = self.columns(&external.table.columns);
        let all_columns = self.columns(&external.table.stored_columns());
        let partitioned_by = |describe: &dyn Fn(&Column) -> String| match &partition_column {
            Some(column) => format!("PARTITIONED BY ({})\n", describe(column)),
            None => String::new(),
        };
        let definition = match (self, external.needs_log()) {
            (Self::Hive, true) => {
                format!("EXTERNAL TABLE {name} {all_columns}\nSTORED BY 'io.delta.hive.DeltaStorageHandler'")
            }
            (Self::Hive, false) => {
                let partitioning = partitioned_by(&|column| self.column(column));
                format!("EXTERNAL TABLE {name} {file_columns}\n{partitioning}STORED AS PARQUET")
            }
            (_, true) => format!("TABLE {name}\nUSING DELTA"),
            (_, false) => {
                let partitioning = partitioned_by(&|column| backticked(&column.name));
                format!("TABLE {name} {all_columns}\nUSING PARQUET\n{partitioning}")
            }
        };
        let definition = definition.trim_end().replacen("TABLE", "TABLE IF NOT EXISTS", 1);
        let mut statements = vec![format!("CREATE {definition}\nLOCATION {location}")];
        if partition_column.is_some() && !external.needs_log() {
            statements.push(format!("MSCK REPAIR TABLE {name} SYNC PARTITIONS"));
        }
        statements
    }

    fn trino_statements(self, external: &ExternalTable<'_>, name: &str) -> Vec<String> {
        let location = self.string_literal(&external.hadoop_location().replacen("s3a://", "s3://", 1));
        let names = format!(
            "schema_name => {}, table_name => {}",
            self.string_literal(&external.database()),
            self.string_literal(&external.files_table_name())
        );
        if external.needs_log() {
            return vec![format!("CALL delta.system.register_table({names}, table_location => {location})")];
        }
        let columns = self.columns(&external.table.stored_columns());
        let partition_column = external.partition_column();
        let partitioning = match &partition_column {
            Some(column) => format!(", partitioned_by = ARRAY[{}]", self.string_literal(&column.name.to_lowercase())),
            None => String::new(),
        };
        let with = format!("format = 'PARQUET', external_location = {location}{partitioning}");
        let mut statements = vec![format!("CREATE TABLE IF NOT EXISTS {name} {columns}\nWITH ({with})")];
        if partition_column.is_some() {
            statements.push(format!("CALL hive.system.sync_partition_metadata({names}, mode => 'FULL')"));
        }
        statements
    }

    fn duckdb_view(self, external: &ExternalTable<'_>, name: &str, has_files: bool) -> String {
        let rows = if external.needs_log() {
            format!("* FROM delta_scan({})", self.string_literal(&external.address))
        } else if has_files {
            let (folders, types) = match external.partition_column() {
                Some(column) => {
                    let column_name = self.string_literal(&column.name);
                    let column_type = self.type_name(column.ty);
                    ("*=*/", format!(", hive_types = {{{column_name}: {column_type}}}"))
                }
                None => ("", ", hive_partitioning = false".to_owned()),
            };
            let escape_glob = |c: char| if "*?[".contains(c) { format!("[{c}]") } else { c.to_string() };
            let address: String = external.address.chars().map(escape_glob).collect();
            let pattern = self.string_literal(&format!("{address}/{folders}*.parquet"));
            format!("* FROM read_parquet({pattern}, union_by_name = true{types})")
        } else {
            let null = |column: &Column| format!("NULL::{} AS {}", self.type_name(column.ty), quote(&column.name));
            let nulls: Vec<_> = external.table.stored_columns().iter().map(null).collect();
            format!(
                "-- It has no files yet; run `tidemark ddl` again when it has.\n  {}\nWHERE false",
                nulls.join(", ")
            )
        };
        format!("CREATE OR REPLACE VIEW {name} AS\nSELECT {rows}")
    }

    fn schema(self, external: &ExternalTable<'_>) -> String {
        match self {
            Self::Trino => {
                let catalog = if external.needs_log() { "delta" } else { "hive" };
                format!("{catalog}.{}", quote(&external.database()))
            }
            Self::DuckDb => quote(&external.table.namespace),
            Self::Hive | Self::Spark => backticked(&external.database()),
        }
    }

    fn name(self, external: &ExternalTable<'_>, table: &str) -> String {
        format!("{}.{}", self.schema(external), self.quote()(table))
    }

    fn columns(self, columns: &[Column]) -> String {
        let definitions: Vec<_> = columns.iter().map(|column| self.column(column)).collect();
        format!("(\n  {}\n)", definitions.join(",\n  "))
    }

    fn column(self, column: &Column) -> String {
        format!("{} {}", self.quote()(&column.name), self.type_name(column.ty))
    }

    fn type_name(self, ty: Type) -> String {
        match (self, ty) {
            (Self::Trino | Self::DuckDb, Type::Text) => "varchar".to_owned(),
            (Self::Trino, Type::List) => "array(varchar)".to_owned(),
            (Self::DuckDb, Type::List) => "varchar[]".to_owned(),
            (Self::DuckDb, Type::Timestamp) => "timestamptz".to_owned(),
            _ => hive_type(ty),
        }
    }

    fn quote(self) -> fn(&str) -> String {
        if matches!(self, Self::Hive | Self::Spark) { backticked } else { quote }
    }

    fn string_literal(self, text: &str) -> String {
        match self {
            Self::Hive | Self::Spark => format!("'{}'", text.replace('\\', r"\\").replace('\'', r"\'")),
            Self::Trino | Self::DuckDb => format!("'{}'", text.replace('\'', "''")),
        }
    }
}
