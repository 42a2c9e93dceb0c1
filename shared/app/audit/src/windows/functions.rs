//! What the batch SQL calls. A pipeline's own expressions are functions here, so that a row they fail on gives null as it
//! does in the window, and does not end the query.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{DataFusionError, Result, ScalarValue};
use datafusion::logical_expr::{self, ColumnarValue, Volatility, create_udaf, create_udf};
use datafusion::prelude::SessionContext;
use tidemark_expr::{Aggregate, Expression};
use tidemark_operators::Accumulator;
use tidemark_plan::{Grid, Shape, Window};
use tidemark_types::{Builder, Timestamp, Value, View};

/// Every expression of a window, with the name of its function and of its column.
pub(super) fn expressions(window: &Window) -> Vec<(String, &Expression)> {
    let mut all = Vec::from_iter(window.condition.as_ref().map(|condition| ("_where".to_owned(), condition)));
    all.extend(window.by.iter().enumerate().map(|(index, (_, key))| (format!("_key_{index}"), key)));
    for (index, Aggregate { argument, filter, .. }) in window.aggregates.iter().enumerate() {
        all.push((format!("_argument_{index}"), argument));
        all.extend(filter.as_ref().map(|filter| (format!("_filter_{index}"), filter)));
    }
    all
}

pub(super) fn register(window: &Arc<Window>, session: &SessionContext) {
    for (name, expression) in expressions(window) {
        // Each takes `_offset` too, as a function must take something to be given a number of rows.
        let types = expression.columns().iter().map(|column| column.ty.arrow()).chain([DataType::Int64]).collect();
        let expression = expression.clone();
        scalar(session, &name, types, expression.ty().arrow(), move |arguments| {
            let names = expression.columns().iter().map(|column| column.name.as_str()).chain(["_offset"]);
            Ok(expression.evaluate(&RecordBatch::try_from_iter(names.zip(arguments))?)?.values)
        });
    }
    let time = window.stream.table.columns.iter().filter(|column| column.name == window.stream.time);
    let own = Arc::clone(window);
    scalar(session, "_time", time.map(|column| column.ty.arrow()).collect(), DataType::Int64, move |arguments| {
        let times = View::new(&arguments[0])?;
        let micros = (0..arguments[0].len()).map(|row| own.event_time(&times.get(row)).map(Timestamp::micros));
        Ok(Arc::new(micros.collect::<Int64Array>()))
    });
    if let Shape::Grid(grid) = window.shape {
        register_grid(grid, session);
    }
    for (index, aggregate) in window.aggregates.iter().enumerate() {
        let own = aggregate.clone();
        session.register_udaf(create_udaf(
            &format!("_own_{index}"),
            vec![aggregate.argument.ty().arrow()],
            Arc::new(aggregate.ty.arrow()),
            Volatility::Immutable,
            Arc::new(move |_| Ok(Box::new(Own { state: Accumulator::new(&own), aggregate: own.clone() }))),
            Arc::new(vec![DataType::Binary]),
        ));
    }
}

/// From a time to the numbers of its windows, and from a number to its times.
fn register_grid(grid: Grid, session: &SessionContext) {
    type OnGrid = fn(&Grid, i64) -> i64;
    let functions: [(_, OnGrid); 4] = [
        ("_first", |grid, time| *grid.containing(Timestamp::from_micros(time)).start()),
        ("_last", |grid, time| *grid.containing(Timestamp::from_micros(time)).end()),
        ("_start", |grid, number| grid.window(number).start.micros()),
        ("_end", |grid, number| grid.window(number).end.micros()),
    ];
    for (name, function) in functions {
        scalar(session, name, vec![DataType::Int64], DataType::Int64, move |arguments| {
            Ok(Arc::new(
                arguments[0].as_primitive::<Int64Type>().unary_opt::<_, Int64Type>(|it| Some(function(&grid, it))),
            ))
        });
    }
}

fn scalar(
    session: &SessionContext,
    name: &str,
    arguments: Vec<DataType>,
    result: DataType,
    compute: impl Fn(Vec<ArrayRef>) -> Result<ArrayRef> + Send + Sync + 'static,
) {
    let call = move |arguments: &[_]| compute(ColumnarValue::values_to_arrays(arguments)?).map(ColumnarValue::Array);
    session.register_udf(create_udf(name, arguments, result, Volatility::Immutable, Arc::new(call)));
}

/// The window's own accumulator, for where no other program would give the same number. That shows only that the window
/// was given the right rows.
#[derive(Debug)]
struct Own {
    aggregate: Aggregate,
    state: Accumulator,
}

fn failed(error: postcard::Error) -> DataFusionError {
    DataFusionError::External(error.into())
}

impl logical_expr::Accumulator for Own {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let view = View::new(&values[0])?;
        (0..values[0].len()).for_each(|row| _ = self.state.add(view.get(row), Timestamp::MIN));
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let mut states = states[0].as_binary::<i32>().iter().flatten();
        states.try_for_each(|state| postcard::from_bytes(state).map(|state| self.state.merge(&state))).map_err(failed)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![ScalarValue::Binary(Some(postcard::to_stdvec(&self.state).map_err(failed)?))])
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
