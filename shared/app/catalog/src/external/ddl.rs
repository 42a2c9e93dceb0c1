//! Table definitions. Running them again takes in new partitions.

use std::str::FromStr;

use tidemark_schema::quote;
use tidemark_types::{Column, Type};

use super::External;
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
        let found = Self::NAMES.iter().position(|known| known.eq_ignore_ascii_case(name));
        found.map(|index| [Self::Hive, Self::Spark, Self::Trino, Self::DuckDb][index]).ok_or("there is no such dialect")
    }
}

impl Dialect {
    pub const NAMES: [&str; 4] = ["hive", "spark", "trino", "duckdb"];

    /// What whoever runs the statements should know, as lines of a comment.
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

    /// Statements without their semicolons. DuckDB must be told whether the table has files, since it looks at once.
    pub fn statements(self, external: &External<'_>, has_files: bool) -> Vec<String> {
        let (schema, files) = (self.schema(external), self.name(external, &external.name_of_files()));
        let mut statements = vec![format!("CREATE SCHEMA IF NOT EXISTS {schema}")];
        statements.extend(match self {
            Self::Hive | Self::Spark => self.hadoop(external, &files),
            Self::Trino => self.trino(external, &files),
            Self::DuckDb => vec![self.duckdb(external, &files, has_files)],
        });
        if external.table.has_primary_key {
            let (view, rows) = (self.name(external, &external.table.name), external.newest_rows(&files, self.quote()));
            statements.push(format!("CREATE OR REPLACE VIEW {view} AS\n{rows}"));
        }
        statements
    }

    fn hadoop(self, external: &External<'_>, name: &str) -> Vec<String> {
        let (location, folders) = (self.text(&external.hadoop_location()), external.partition_column());
        let [own, all] =
            [&external.table.columns, &external.table.stored_columns()].map(|columns| self.columns(columns));
        let by = |describe: &dyn Fn(&Column) -> String| {
            folders.as_ref().map(|it| format!("PARTITIONED BY ({})\n", describe(it))).unwrap_or_default()
        };
        let create = match (self, external.needs_log()) {
            (Self::Hive, true) => format!("EXTERNAL TABLE {name} {all}\nSTORED BY 'io.delta.hive.DeltaStorageHandler'"),
            (Self::Hive, false) => {
                format!("EXTERNAL TABLE {name} {own}\n{}STORED AS PARQUET", by(&|it| self.column(it)))
            }
            (_, true) => format!("TABLE {name}\nUSING DELTA"),
            (_, false) => format!("TABLE {name} {all}\nUSING PARQUET\n{}", by(&|it| backticked(&it.name))),
        };
        let repair =
            (folders.is_some() && !external.needs_log()).then(|| format!("MSCK REPAIR TABLE {name} SYNC PARTITIONS"));
        let create =
            format!("CREATE {}\nLOCATION {location}", create.trim_end().replacen("TABLE", "TABLE IF NOT EXISTS", 1));
        [create].into_iter().chain(repair).collect()
    }

    fn trino(self, external: &External<'_>, name: &str) -> Vec<String> {
        let location = self.text(&external.hadoop_location().replacen("s3a://", "s3://", 1));
        let names = format!(
            "schema_name => {}, table_name => {}",
            self.text(&external.database()),
            self.text(&external.name_of_files())
        );
        if external.needs_log() {
            return vec![format!("CALL delta.system.register_table({names}, table_location => {location})")];
        }
        let (columns, folders) = (self.columns(&external.table.stored_columns()), external.partition_column());
        let by = folders.as_ref().map(|it| format!(", partitioned_by = ARRAY[{}]", self.text(&it.name.to_lowercase())));
        let with = format!("format = 'PARQUET', external_location = {location}{}", by.unwrap_or_default());
        let repair = folders.map(|_| format!("CALL hive.system.sync_partition_metadata({names}, mode => 'FULL')"));
        [format!("CREATE TABLE IF NOT EXISTS {name} {columns}\nWITH ({with})")].into_iter().chain(repair).collect()
    }

    fn duckdb(self, external: &External<'_>, name: &str, has_files: bool) -> String {
        let rows = if external.needs_log() {
            format!("* FROM delta_scan({})", self.text(&external.address))
        } else if has_files {
            let column = external.partition_column();
            let types = column
                .as_ref()
                .map(|it| format!(", hive_types = {{{}: {}}}", self.text(&it.name), self.type_name(it.ty)));
            let (folders, types) =
                (if column.is_some() { "*=*/" } else { "" }, types.unwrap_or(", hive_partitioning = false".to_owned()));
            let literal: String =
                external.address.chars().map(|c| if "*?[".contains(c) { format!("[{c}]") } else { c.into() }).collect();
            format!(
                "* FROM read_parquet({}, union_by_name = true{types})",
                self.text(&format!("{literal}/{folders}*.parquet"))
            )
        } else {
            let null = |it: &Column| format!("NULL::{} AS {}", self.type_name(it.ty), quote(&it.name));
            let nulls: Vec<_> = external.table.stored_columns().iter().map(null).collect();
            format!(
                "-- It has no files yet; run `tidemark ddl` again when it has.\n  {}\nWHERE false",
                nulls.join(", ")
            )
        };
        format!("CREATE OR REPLACE VIEW {name} AS\nSELECT {rows}")
    }

    fn schema(self, external: &External<'_>) -> String {
        match self {
            Self::Trino => {
                format!("{}.{}", if external.needs_log() { "delta" } else { "hive" }, quote(&external.database()))
            }
            Self::DuckDb => quote(&external.table.namespace),
            Self::Hive | Self::Spark => backticked(&external.database()),
        }
    }

    fn name(self, external: &External<'_>, table: &str) -> String {
        format!("{}.{}", self.schema(external), self.quote()(table))
    }

    fn columns(self, columns: &[Column]) -> String {
        format!("(\n  {}\n)", columns.iter().map(|column| self.column(column)).collect::<Vec<_>>().join(",\n  "))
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

    fn text(self, text: &str) -> String {
        match self {
            Self::Hive | Self::Spark => format!("'{}'", text.replace('\\', r"\\").replace('\'', r"\'")),
            Self::Trino | Self::DuckDb => format!("'{}'", text.replace('\'', "''")),
        }
    }
}
