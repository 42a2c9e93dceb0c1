//! `+`, `-` and `*` of integers.

use std::sync::Arc;

use arrow::compute::kernels::numeric;
use arrow::datatypes::{DataType, Field, FieldRef};
use arrow::error::ArrowError;
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::error::DataFusionError;
use datafusion::logical_expr::{
    ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr_common::datum;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Checked {
    operator: Operator,
    name: &'static str,
    ty: DataType,
    signature: Signature,
}

impl Checked {
    /// `None` for an operator that does not wrap around.
    pub fn new(operator: Operator, ty: DataType) -> Option<Self> {
        let name = match operator {
            Operator::Plus => "checked_add",
            Operator::Minus => "checked_sub",
            Operator::Multiply => "checked_mul",
            _ => return None,
        };
        Some(Self { operator, name, signature: Signature::exact(vec![ty.clone(); 2], Volatility::Immutable), ty })
    }

    fn overflow(&self) -> DataFusionError {
        let (limit, wider) = match self.ty {
            DataType::Int64 => ("64 bits", "DECIMAL(38, 0) or DOUBLE"),
            DataType::UInt64 => ("an integer without a sign, such as a rank", "BIGINT"),
            _ => ("its small integer type", "BIGINT"),
        };
        exec_datafusion_err!("a result of `{}` does not fit in {limit}; cast both sides to {wider}", self.operator)
    }
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        self.name
    }

    /// That of the operation which it stands for. Otherwise its column needs an alias, which some optimisations stop at.
    fn schema_name(&self, sides: &[Expr]) -> Result<String> {
        let [left, right] = take_function_args(self.name, sides)?;
        Ok(format!("{} {} {}", left.schema_name(), self.operator, right.schema_name()))
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.ty.clone())
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let is_nullable = call.arg_fields.iter().any(|side| side.is_nullable());
        Ok(Arc::new(Field::new(self.name, self.ty.clone(), is_nullable)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [left, right] = take_function_args(self.name, call.args)?;
        let kernel = match self.operator {
            Operator::Plus => numeric::add,
            Operator::Minus => numeric::sub,
            _ => numeric::mul,
        };
        datum::apply(&left, &right, kernel).map_err(|error| match &error {
            DataFusionError::ArrowError(cause, _) if matches!(**cause, ArrowError::ArithmeticOverflow(_)) => {
                self.overflow()
            }
            _ => error,
        })
    }
}
