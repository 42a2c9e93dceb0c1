use tidemark_schema::{Table, columns};
use tidemark_types::{Column, Type};

/// A lake table, for an engine that knows nothing of the pipeline.
pub struct External<'a> {
    pub table: &'a Table,
    /// Its folder, or its URL.
    pub address: String,
    /// Whether the engine is to read it through its Delta log, even if the folder would do.
    pub prefers_log: bool,
}

impl External<'_> {
    /// A metastore takes no `-`.
    pub(crate) fn database(&self) -> String {
        self.table.namespace.replace('-', "_")
    }

    /// The files of a stream with a primary key have every version of a row, and its own name is left for a view.
    pub(crate) fn name_of_files(&self) -> String {
        format!("{}{}", self.table.name, if self.table.has_primary_key { "__versions" } else { "" })
    }

    /// With `history`, its folder has replaced files too.
    pub fn needs_log(&self) -> bool {
        self.prefers_log || self.table.retention.history.is_some()
    }

    pub(crate) fn partition_column(&self) -> Option<Column> {
        self.table.partitioning.as_ref().map(|partitioning| partitioning.column())
    }

    /// As Hadoop's file systems want it.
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

    /// The query of that view, with identifiers as `quote` writes them.
    pub(crate) fn newest_rows(&self, files: &str, quote: fn(&str) -> String) -> String {
        let list = |names: Vec<&String>| names.into_iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ");
        let stored = self.table.stored_columns();
        let (all, key) =
            (list(stored.iter().map(|column| &column.name).collect()), list(self.table.key.iter().collect()));
        let (offset, rank) = (quote(columns::OFFSET), quote("_rank"));
        let ranked =
            format!("SELECT *, row_number() OVER (PARTITION BY {key} ORDER BY {offset} DESC) AS {rank} FROM {files}");
        format!("SELECT {all}\nFROM ({ranked}) ranked\nWHERE {rank} = 1")
    }
}

pub(crate) fn backticked(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// Spark's too.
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
