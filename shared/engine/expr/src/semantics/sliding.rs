//! Sums, averages and statistics of floats over a moving frame.
//!
//! DataFusion subtracts each row that leaves the frame. With floats that is not exact: one large value wipes out the
//! digits of the others, and every later result is wrong. Here nothing is subtracted. The frame is a queue made of two
//! stacks, which costs a constant number of merges for each row.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Float64Type};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature};

/// Computes an aggregate's result from a frame that has at least one row.
type Statistic = fn(&PairSummary) -> Option<f64>;

/// An aggregate that is DataFusion's in everything but how its frame moves.
#[derive(Debug, PartialEq, Eq, Hash)]
struct ExactlySliding(Arc<AggregateUDF>);

/// A summary of some pairs `(y, x)`, from which each statistic can be computed, and which merges with other summaries.
/// An aggregate of one argument has that argument as both `y` and `x`.
#[derive(Clone, Copy, Debug, Default)]
struct PairSummary {
    count: f64,
    sum_x: f64,
    mean_x: f64,
    mean_y: f64,
    /// The sum of the squared deviations of `x` from its mean.
    sxx: f64,
    /// The same for `y`.
    syy: f64,
    /// The sum of the products of the two deviations.
    sxy: f64,
}

#[derive(Debug)]
struct TwoStacks {
    statistic: Statistic,
    /// The newer rows, oldest first. A row with a null counts for nothing, but has its place.
    incoming: Vec<PairSummary>,
    /// All of `incoming`, merged.
    incoming_total: PairSummary,
    /// The older rows, newest first. Each entry is merged with those before it, so the last stands for all.
    outgoing: Vec<PairSummary>,
}

/// The replacement for a window's aggregate, if it needs one. `first_argument` is the type before any coercion.
pub(super) fn without_subtraction(function: &Arc<AggregateUDF>, first_argument: &DataType) -> Option<AggregateUDF> {
    let computes_in_floats = match function.name() {
        "sum" => first_argument.is_floating(),
        "avg" => first_argument.is_floating() || first_argument.is_integer(),
        name => statistic(name).is_some(),
    };
    computes_in_floats.then(|| ExactlySliding(Arc::clone(function)).into())
}

/// Each is null where Postgres's is.
fn statistic(name: &str) -> Option<Statistic> {
    Some(match name {
        "sum" => |frame| Some(frame.sum_x),
        "avg" | "regr_avgx" => |frame| Some(frame.sum_x / frame.count),
        "var" => |frame| quotient(frame.sxx, frame.count - 1.0),
        "var_pop" => |frame| quotient(frame.sxx, frame.count),
        "stddev" => |frame| quotient(frame.sxx, frame.count - 1.0).map(f64::sqrt),
        "stddev_pop" => |frame| quotient(frame.sxx, frame.count).map(f64::sqrt),
        "covar_samp" => |frame| quotient(frame.sxy, frame.count - 1.0),
        "covar_pop" => |frame| quotient(frame.sxy, frame.count),
        "corr" => |frame| quotient(frame.sxy, (frame.sxx * frame.syy).sqrt()),
        "regr_avgy" => |frame| Some(frame.mean_y),
        "regr_sxx" => |frame| Some(frame.sxx),
        "regr_syy" => |frame| Some(frame.syy),
        "regr_sxy" => |frame| Some(frame.sxy),
        "regr_slope" => PairSummary::slope,
        "regr_intercept" => |frame| Some(frame.mean_y - frame.slope()? * frame.mean_x),
        "regr_r2" => |frame| Some(quotient(frame.slope()? * frame.sxy, frame.syy).unwrap_or(1.0)),
        _ => return None,
    })
}

fn quotient(dividend: f64, divisor: f64) -> Option<f64> {
    (divisor != 0.0).then(|| dividend / divisor)
}

impl PairSummary {
    fn of_pair(y: f64, x: f64) -> Self {
        Self { count: 1.0, sum_x: x, mean_x: x, mean_y: y, ..Self::default() }
    }

    /// By the pairwise formulas of Chan, Golub and LeVeque.
    fn merge(self, other: Self) -> Self {
        if self.count == 0.0 {
            return other;
        }
        if other.count == 0.0 {
            return self;
        }
        let count = self.count + other.count;
        let share_of_other = other.count / count;
        let weight = self.count * share_of_other;
        let delta_x = other.mean_x - self.mean_x;
        let delta_y = other.mean_y - self.mean_y;
        Self {
            count,
            sum_x: self.sum_x + other.sum_x,
            mean_x: self.mean_x + delta_x * share_of_other,
            mean_y: self.mean_y + delta_y * share_of_other,
            sxx: self.sxx + other.sxx + delta_x * delta_x * weight,
            syy: self.syy + other.syy + delta_y * delta_y * weight,
            sxy: self.sxy + other.sxy + delta_x * delta_y * weight,
        }
    }

    fn slope(&self) -> Option<f64> {
        quotient(self.sxy, self.sxx)
    }
}

impl TwoStacks {
    fn new(statistic: Statistic) -> Self {
        Self { statistic, incoming: Vec::new(), incoming_total: PairSummary::default(), outgoing: Vec::new() }
    }

    fn remove_oldest(&mut self) {
        if self.outgoing.is_empty() {
            let mut total = PairSummary::default();
            for row in self.incoming.drain(..).rev() {
                total = row.merge(total);
                self.outgoing.push(total);
            }
            self.incoming_total = PairSummary::default();
        }
        self.outgoing.pop();
    }
}

impl Accumulator for TwoStacks {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        let ys = cast(&arguments[0], &DataType::Float64)?;
        let xs = cast(&arguments[arguments.len() - 1], &DataType::Float64)?;
        for (y, x) in ys.as_primitive::<Float64Type>().iter().zip(xs.as_primitive::<Float64Type>()) {
            let row = y.zip(x).map(|(y, x)| PairSummary::of_pair(y, x)).unwrap_or_default();
            self.incoming.push(row);
            self.incoming_total = self.incoming_total.merge(row);
        }
        Ok(())
    }

    /// Rows leave a frame in the order in which they came, so only their number matters.
    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        for _ in 0..arguments[0].len() {
            self.remove_oldest();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let frame = self.outgoing.last().copied().unwrap_or_default().merge(self.incoming_total);
        Ok(ScalarValue::Float64(if frame.count == 0.0 { None } else { (self.statistic)(&frame) }))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a moving frame has no partial results")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a moving frame has no partial results")
    }

    fn size(&self) -> usize {
        (self.incoming.capacity() + self.outgoing.capacity()) * size_of::<PairSummary>()
    }
}

impl AggregateUDFImpl for ExactlySliding {
    fn create_sliding_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        match statistic(self.name()) {
            Some(statistic) if !call.is_distinct => Ok(Box::new(TwoStacks::new(statistic))),
            _ => self.0.create_sliding_accumulator(call),
        }
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.0.state_fields(call)
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(call)
    }
}
