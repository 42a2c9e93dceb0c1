//! Takes a window and registers the functions that its batch SQL calls. A pipeline's own expressions are functions
//! here, so that a row they fail on gives null as it does in the window, and does not end the query.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{DataFusionError, Result, ScalarValue};
use datafusion::logical_expr::{self, ColumnarValue, Volatility, create_udaf, create_udf};
use datafusion::prelude::SessionContext;
use tidemark_expr::{Aggregate, Expression};
use tidemark_operators::Accumulator;
use tidemark_plan::{Grid, Window, WindowKind};
use tidemark_types::{Builder, ColumnView, Timestamp, Value};

/// Returns every expression of a window, with the name that its function and its column share.
pub(super) fn expressions(window: &Window) -> Vec<(String, &Expression)> {
    let mut all = Vec::from_iter(window.condition.as_ref().map(|condition| ("_where".to_owned(), condition)));
    all.extend(window.by.iter().enumerate().map(|(index, (_, key))| (format!("_key_{index}"), key)));
    for (index, Aggregate { argument, filter, .. }) in window.aggregates.iter().enumerate() {
        all.push((format!("_argument_{index}"), argument));
        if let Some(filter) = filter {
            all.push((format!("_filter_{index}"), filter));
        }
    }
    all
}

pub(super) fn register(window: &Arc<Window>, session: &SessionContext) {
    for (name, expression) in expressions(window) {
        // Each takes `_offset` as an extra argument. An expression without columns, such as a constant, would otherwise
        // get no array from which to tell the number of rows.
        let types = expression.columns().iter().map(|column| column.ty.arrow()).chain([DataType::Int64]).collect();
        let expression = expression.clone();
        register_scalar(session, &name, types, expression.ty().arrow(), move |arguments| {
            let names = expression.columns().iter().map(|column| column.name.as_str()).chain(["_offset"]);
            Ok(expression.evaluate(&RecordBatch::try_from_iter(names.zip(arguments))?)?.values)
        });
    }
    let time = window.stream.table.columns.iter().filter(|column| column.name == window.stream.time);
    let shared_window = Arc::clone(window);
    let time_types = time.map(|column| column.ty.arrow()).collect();
    register_scalar(session, "_time", time_types, DataType::Int64, move |arguments| {
        let times = ColumnView::new(&arguments[0])?;
        let micros_at = |row: usize| shared_window.event_time(&times.get(row)).map(Timestamp::micros);
        Ok(Arc::new((0..arguments[0].len()).map(micros_at).collect::<Int64Array>()))
    });
    if let WindowKind::Grid(grid) = window.shape {
        register_grid(grid, session);
    }
    for (index, aggregate) in window.aggregates.iter().enumerate() {
        let owned_aggregate = aggregate.clone();
        session.register_udaf(create_udaf(
            &format!("_own_{index}"),
            vec![aggregate.argument.ty().arrow()],
            Arc::new(aggregate.ty.arrow()),
            Volatility::Immutable,
            Arc::new(move |_| {
                Ok(Box::new(OperatorAccumulator {
                    state: Accumulator::new(&owned_aggregate),
                    aggregate: owned_aggregate.clone(),
                }))
            }),
            Arc::new(vec![DataType::Binary]),
        ));
    }
}

/// Registers the functions from a time to the numbers of its windows, and from a window's number to its start and end.
fn register_grid(grid: Grid, session: &SessionContext) {
    type OnGrid = fn(&Grid, i64) -> i64;
    let functions: [(_, OnGrid); 4] = [
        ("_first", |grid, time| *grid.containing(Timestamp::from_micros(time)).start()),
        ("_last", |grid, time| *grid.containing(Timestamp::from_micros(time)).end()),
        ("_start", |grid, number| grid.window(number).start.micros()),
        ("_end", |grid, number| grid.window(number).end.micros()),
    ];
    for (name, function) in functions {
        register_scalar(session, name, vec![DataType::Int64], DataType::Int64, move |arguments| {
            let values = arguments[0].as_primitive::<Int64Type>();
            Ok(Arc::new(values.unary_opt::<_, Int64Type>(|value| Some(function(&grid, value)))))
        });
    }
}

fn register_scalar(
    session: &SessionContext,
    name: &str,
    arguments: Vec<DataType>,
    result: DataType,
    compute: impl Fn(Vec<ArrayRef>) -> Result<ArrayRef> + Send + Sync + 'static,
) {
    let call = move |arguments: &[_]| compute(ColumnarValue::values_to_arrays(arguments)?).map(ColumnarValue::Array);
    session.register_udf(create_udf(name, arguments, result, Volatility::Immutable, Arc::new(call)));
}

/// The window operator's own accumulator, which the SQL calls as `_own_N`. It is used where DataFusion would not give
/// the same number: for approximate aggregates, and for floats whose last digits matter. For those the audit shows only
/// that the window was given the right rows, and not that its arithmetic is right.
#[derive(Debug)]
struct OperatorAccumulator {
    aggregate: Aggregate,
    state: Accumulator,
}

fn external_error(error: postcard::Error) -> DataFusionError {
    DataFusionError::External(error.into())
}

impl logical_expr::Accumulator for OperatorAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let view = ColumnView::new(&values[0])?;
        for row in 0..values[0].len() {
            _ = self.state.add(view.get(row), Timestamp::MIN);
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for bytes in states[0].as_binary::<i32>().iter().flatten() {
            let state: Accumulator = postcard::from_bytes(bytes).map_err(external_error)?;
            self.state.merge(&state);
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::Binary(Some(postcard::to_stdvec(&self.state).map_err(external_error)?))])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let mut result = Builder::new(self.aggregate.ty);
        result.push(&self.state.result(&self.aggregate).unwrap_or(Value::Null))?;
        ScalarValue::try_from_array(&result.finish(), 0)
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}
