//! Replaces aggregates that DataFusion computes wrongly or not at all, chiefly `sum`, which wraps around on overflow.
//! Our `sum` runs DataFusion's on a wider decimal type, and casts the total back. So it fails only if the total does
//! not fit, whatever the order of the rows.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Field, FieldRef, Int64Type, i256};
use datafusion::common::{DFSchema, Result, ScalarValue, exec_datafusion_err, internal_err};
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, EmitTo, Expr, ExprSchemable, GroupsAccumulator, ReversedUDAF, Signature,
    WindowFunctionDefinition,
};

use super::{operands, sliding};

/// Decimals of at least this precision are widened. Narrower ones would need too many rows to overflow.
const WIDE_PRECISION: u8 = 33;

#[derive(Debug, PartialEq, Eq, Hash)]
struct WideSum {
    inner: Sum,
    result: DataType,
}

/// Widens what goes into an accumulator, and narrows its result. Partial results stay wide.
#[derive(Debug)]
struct Widened<A: ?Sized> {
    inner: Box<A>,
    result: DataType,
}

/// The state of `sum(DISTINCT x) OVER`, which also retracts rows. DataFusion has that only for 64-bit integers.
#[derive(Debug, Default)]
struct SlidingDistinct {
    counts: HashMap<i128, i64>,
    sum: i256,
}

/// Binds any call of an aggregate or a window function, replacing the function where DataFusion's is wrong or missing.
pub(super) fn bind(mut call: Expr, schema: &DFSchema) -> Result<Expr> {
    let (function, arguments, is_window) = match &mut call {
        Expr::AggregateFunction(call) => (&mut call.func, &mut call.params.args, false),
        Expr::WindowFunction(window) => match &mut window.fun {
            WindowFunctionDefinition::AggregateUDF(function) => (function, &mut window.params.args, true),
            WindowFunctionDefinition::WindowUDF(_) => return Ok(call),
        },
        _ => return Ok(call),
    };
    match (function.name(), arguments.as_mut_slice()) {
        // `bool_and` and `bool_or` have no sliding accumulator.
        ("bool_and", _) if is_window => *function = min_udaf(),
        ("bool_or", _) if is_window => *function = max_udaf(),
        ("sum", [value]) => {
            *value = operands::signed(std::mem::take(value), schema)?;
            let result = match value.get_type(schema)? {
                integer if integer.is_integer() => Some(DataType::Int64),
                DataType::Decimal128(precision, scale) if precision >= WIDE_PRECISION || is_window => {
                    Some(DataType::Decimal128((precision + 10).min(38), scale))
                }
                _ => None,
            };
            if let Some(result) = result {
                *function = Arc::new(WideSum { inner: Sum::new(), result }.into());
            }
        }
        _ => {}
    }
    if is_window
        && let Some(first) = arguments.first()
        && let Some(replacement) = sliding::without_subtraction(function, &first.get_type(schema)?)
    {
        *function = Arc::new(replacement);
    }
    Ok(call)
}

impl WideSum {
    fn wide_field(&self, name: &str) -> FieldRef {
        Arc::new(Field::new(name, wide_type(&self.result), true))
    }

    fn wide_call<'a>(&self, call: AccumulatorArgs<'a>) -> AccumulatorArgs<'a> {
        AccumulatorArgs { return_field: self.wide_field(call.name), ..call }
    }

    fn widened<A: ?Sized>(&self, inner: Box<A>) -> Box<Widened<A>> {
        Box::new(Widened { inner, result: self.result.clone() })
    }
}

impl AggregateUDFImpl for WideSum {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.result.clone())
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.inner.state_fields(StateFieldsArgs { return_field: self.wide_field(call.name), ..call })
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.widened(self.inner.accumulator(self.wide_call(call))?))
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if call.is_distinct {
            return Ok(self.widened(Box::<SlidingDistinct>::default()));
        }
        Ok(self.widened(self.inner.create_sliding_accumulator(self.wide_call(call))?))
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs) -> bool {
        self.inner.groups_accumulator_supported(call)
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(self.widened(self.inner.create_groups_accumulator(self.wide_call(call))?))
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        self.inner.reverse_expr()
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.inner.order_sensitivity()
    }
}

impl Accumulator for Widened<dyn Accumulator> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.update_batch(&widen(values))
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.retract_batch(&widen(values))
    }

    fn supports_retract_batch(&self) -> bool {
        self.inner.supports_retract_batch()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&narrow(&self.inner.evaluate()?.to_array()?, &self.result)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

impl GroupsAccumulator for Widened<dyn GroupsAccumulator> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        group_count: usize,
    ) -> Result<()> {
        self.inner.update_batch(&widen(values), groups, filter, group_count)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        self.inner.convert_to_state(&widen(values), filter)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        narrow(&self.inner.evaluate(emit_to)?, &self.result)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        self.inner.state(emit_to)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], group_count: usize) -> Result<()> {
        self.inner.merge_batch(states, groups, group_count)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

impl Accumulator for Widened<SlidingDistinct> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.add(&values[0], 1);
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.add(&values[0], -1);
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let scale = if let DataType::Decimal128(_, scale) = self.result { scale } else { 0 };
        let has_values = !self.inner.counts.is_empty();
        let sum = ScalarValue::Decimal256(has_values.then_some(self.inner.sum), 76, scale);
        ScalarValue::try_from_array(&narrow(&sum.to_array()?, &self.result)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a sliding sum has no partial results")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a sliding sum has no partial results")
    }

    fn size(&self) -> usize {
        self.inner.counts.capacity() * size_of::<(i128, i64)>()
    }
}

impl SlidingDistinct {
    /// `weight` is 1 for rows that enter the frame, and -1 for rows that leave it.
    fn add(&mut self, values: &ArrayRef, weight: i64) {
        let unscaled: Vec<_> = match values.as_primitive_opt::<Int64Type>() {
            Some(integers) => integers.iter().flatten().map(i128::from).collect(),
            None => values.as_primitive::<Decimal128Type>().iter().flatten().collect(),
        };
        for value in unscaled {
            let count = self.counts.entry(value).or_default();
            if *count == 0 {
                self.sum += i256::from_i128(value);
            }
            *count += weight;
            if *count == 0 {
                self.sum -= i256::from_i128(value);
                self.counts.remove(&value);
            }
        }
    }
}

fn wide_type(narrow: &DataType) -> DataType {
    match narrow {
        DataType::Decimal128(_, scale) => DataType::Decimal256(76, *scale),
        _ => DataType::Decimal128(38, 0),
    }
}

fn widen(arguments: &[ArrayRef]) -> [ArrayRef; 1] {
    let values = &arguments[0];
    let wide = wide_type(values.data_type());
    [match values.as_primitive_opt::<Int64Type>() {
        Some(integers) => Arc::new(integers.unary::<_, Decimal128Type>(i128::from).with_data_type(wide)),
        None => Arc::new(
            values.as_primitive::<Decimal128Type>().unary::<_, Decimal256Type>(i256::from_i128).with_data_type(wide),
        ),
    }]
}

fn narrow(sums: &ArrayRef, result: &DataType) -> Result<ArrayRef> {
    let options = CastOptions { safe: false, ..CastOptions::default() };
    cast_with_options(sums, result, &options).map_err(|_| match result {
        DataType::Int64 => {
            exec_datafusion_err!("a `sum` does not fit in 64 bits; cast its values to DECIMAL(38, 0) or DOUBLE")
        }
        _ => exec_datafusion_err!("a `sum` does not fit in {}; cast its values to DOUBLE", crate::type_name(result)),
    })
}
