//! Takes a snapshot of a Delta table, and gives DataFusion a scan of its Parquet files.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{Result, ScalarValue, Statistics, project_schema};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use deltalake::kernel::LogicalFileView;
use deltalake::logstore::LogStoreRef;
use deltalake::table::state::DeltaTableState;
use object_store::ObjectMeta;
use object_store::path::Path;
use url::Position;

use crate::deletion_vector;
use crate::file_skipping::{Candidate, skip_files};

/// A table's rows as they are stored: columns have the names that the files use, and partition columns come last.
pub(crate) struct ParquetScan {
    log: LogStoreRef,
    snapshot: DeltaTableState,
    schema: TableSchema,
}

impl ParquetScan {
    pub fn new(log: LogStoreRef, snapshot: DeltaTableState) -> Self {
        let mut file_columns = Vec::new();
        let mut partition_columns = Vec::new();
        for field in snapshot.snapshot().arrow_schema().fields() {
            let is_partition = snapshot.metadata().partition_columns().contains(field.name());
            let columns = if is_partition { &mut partition_columns } else { &mut file_columns };
            let name = physical_name(&snapshot, field.name());
            columns.push(Arc::new(with_string_views(field).with_name(name)));
        }
        let schema = TableSchema::builder(Arc::new(Schema::new(file_columns)))
            .with_table_partition_cols(partition_columns)
            .build();
        Self { log, snapshot, schema }
    }

    /// The table's columns in order: each one's name in this scan, and its name in the table.
    pub fn column_names(&self) -> Vec<(String, String)> {
        let schema = self.snapshot.schema();
        schema.fields().map(|field| (physical_name(&self.snapshot, field.name()), field.name().clone())).collect()
    }

    /// Describes a file of the log to DataFusion.
    async fn partitioned_file(&self, Candidate { file, partition_values }: Candidate) -> Result<PartitionedFile> {
        let folder = Path::from_url_path(self.log.root_url().path())?;
        let object = ObjectMeta {
            location: folder.parts().chain(file.object_store_path().parts()).collect(),
            size: file.size().unsigned_abs(),
            last_modified: chrono::DateTime::from_timestamp_millis(file.modification_time()).unwrap_or_default(),
            e_tag: None,
            version: None,
        };
        let statistics = Statistics::new_unknown(self.schema.file_schema()).with_num_rows(live_rows(&file));
        let described = PartitionedFile::new_from_meta(object)
            .with_partition_values(partition_values)
            .with_statistics(Arc::new(statistics));
        Ok(match deletion_vector::row_selection(&self.log, &file).await? {
            Some(selection) => described.with_extension(selection),
            None => described,
        })
    }

    fn partition_values(&self, file: &LogicalFileView) -> Result<Vec<ScalarValue>> {
        let mut texts = file.partition_values_map();
        let parse = |column: &FieldRef| {
            // Delta writes a null as no text, or as an empty one.
            let text = texts.remove(column.name()).flatten().filter(|text| !text.is_empty());
            ScalarValue::Utf8(text).cast_to(column.data_type())
        };
        self.schema.table_partition_cols().iter().map(parse).collect()
    }

    /// The files that may have rows that pass the filters.
    async fn files_for(&self, session: &dyn Session, filters: &[Expr]) -> Result<Vec<PartitionedFile>> {
        let mut candidates = Vec::new();
        for file in self.snapshot.log_data() {
            candidates.push(Candidate { partition_values: self.partition_values(&file)?, file });
        }
        skip_files(session, &self.schema, filters, &mut candidates);
        let mut described = Vec::new();
        for candidate in candidates {
            described.push(self.partitioned_file(candidate).await?);
        }
        Ok(described)
    }
}

#[async_trait]
impl TableProvider for ParquetScan {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema.table_schema())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    /// Filters only choose files here, so DataFusion still applies them to the rows.
    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let files = self.files_for(session, filters).await?;
        if files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(project_schema(&self.schema(), projection)?)));
        }
        let statistics = totals(&self.schema(), &files);
        let options = session.table_options().parquet.clone();
        let source = ParquetSource::new(self.schema.clone()).with_table_parquet_options(options);
        let store = ObjectStoreUrl::parse(&self.log.root_url()[..Position::BeforePath])?;
        let config = FileScanConfigBuilder::new(store, Arc::new(source))
            .with_file_groups(FileGroup::new(files).split_files(session.config().target_partitions()))
            .with_statistics(statistics)
            .with_projection_indices(projection.cloned())?
            .with_limit(limit);
        Ok(DataSourceExec::from_data_source(config.build()))
    }
}

impl std::fmt::Debug for ParquetScan {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} at version {}", self.log.root_url(), self.snapshot.version())
    }
}

/// A column's name in files and statistics. It differs from the table's only under another engine's column mapping.
fn physical_name(snapshot: &DeltaTableState, column: &str) -> String {
    let mapping = snapshot.snapshot().table_configuration().column_mapping_mode();
    snapshot.schema().field(column).map_or(column, |field| field.physical_name(mapping)).to_owned()
}

/// Text is read as views into Parquet's pages, which saves a copy.
fn with_string_views(field: &Field) -> Field {
    let data_type = match field.data_type() {
        DataType::Utf8 => DataType::Utf8View,
        DataType::List(item) => DataType::List(Arc::new(with_string_views(item))),
        other => other.clone(),
    };
    field.clone().with_data_type(data_type)
}

fn live_rows(file: &LogicalFileView) -> Precision<usize> {
    let deleted = file.deletion_vector_descriptor().map_or(0, |vector| vector.cardinality.unsigned_abs() as usize);
    file.num_records().map_or(Precision::Absent, |rows| Precision::Exact(rows.saturating_sub(deleted)))
}

/// The size of a scan, from which DataFusion answers `count(*)` and chooses the smaller side of a join.
fn totals(schema: &Schema, files: &[PartitionedFile]) -> Statistics {
    let rows = files.iter().map(|file| file.statistics.as_ref().map_or(Precision::Absent, |known| known.num_rows));
    let rows = rows.fold(Precision::Exact(0), |total, rows| total.add(&rows));
    Statistics::new_unknown(schema).with_num_rows(rows)
}
