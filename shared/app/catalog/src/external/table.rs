//! Takes a lake table and gives the names, location and column types under which other engines see it.

use tidemark_schema::{Table, columns};
use tidemark_types::{Column, Type};

/// A lake table, for an engine that knows nothing of the pipeline.
pub struct ExternalTable<'a> {
    pub table: &'a Table,
    /// The table's folder or URL.
    pub address: String,
    /// Whether the engine is to read it through its Delta log, even if the folder would do.
    pub prefers_log: bool,
}

impl ExternalTable<'_> {
    /// Returns the name of the table's database. A metastore allows no `-` in it.
    pub(crate) fn database(&self) -> String {
        self.table.namespace.replace('-', "_")
    }

    /// Returns the name of the table over the files. With a primary key, the files have every version of a row, and the
    /// stream's own name is left for a view of the newest rows.
    pub(crate) fn files_table_name(&self) -> String {
        format!("{}{}", self.table.name, if self.table.has_primary_key { "__versions" } else { "" })
    }

    /// Whether the table must be read through its Delta log. With `history`, its folder also has replaced files.
    pub fn needs_log(&self) -> bool {
        self.prefers_log || self.table.retention.history.is_some()
    }

    pub(crate) fn partition_column(&self) -> Option<Column> {
        self.table.partitioning.as_ref().map(|partitioning| partitioning.column())
    }

    /// Returns the address in the form that Hadoop's file systems take.
    pub(crate) fn hadoop_location(&self) -> String {
        match self.address.split_once("://") {
            None => format!("file://{}", self.address),
            Some(("s3", rest)) => format!("s3a://{rest}"),
            Some(("az", rest)) => {
                let account = std::env::var("AZURE_STORAGE_ACCOUNT_NAME").unwrap_or_else(|_| "ACCOUNT".to_owned());
                format!("abfss://{}", rest.replacen('/', &format!("@{account}.dfs.core.windows.net/"), 1))
            }
            Some(_) => self.address.clone(),
        }
    }

    /// Returns the query for the newest row of each primary key, with identifiers as `quote` writes them.
    pub(crate) fn newest_rows_query(&self, files: &str, quote: fn(&str) -> String) -> String {
        let list = |names: Vec<&String>| names.into_iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ");
        let stored = self.table.stored_columns();
        let all = list(stored.iter().map(|column| &column.name).collect());
        let key = list(self.table.key.iter().collect());
        let offset = quote(columns::OFFSET);
        let rank = quote("_rank");
        let ranked =
            format!("SELECT *, row_number() OVER (PARTITION BY {key} ORDER BY {offset} DESC) AS {rank} FROM {files}");
        format!("SELECT {all}\nFROM ({ranked}) ranked\nWHERE {rank} = 1")
    }
}

pub(crate) fn backticked(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// Returns the type's name in Hive and Spark.
pub(crate) fn hive_type(ty: Type) -> String {
    match ty {
        Type::Text => "string",
        Type::Int => "bigint",
        Type::Float => "double",
        Type::Decimal { precision, scale } => return format!("decimal({precision},{scale})"),
        Type::Bool => "boolean",
        Type::Date => "date",
        Type::Timestamp => "timestamp",
        Type::List => "array<string>",
    }
    .to_owned()
}
