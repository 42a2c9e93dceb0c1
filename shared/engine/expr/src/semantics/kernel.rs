//! Two kinds of scalar function that this crate puts into a plan. A [`Kernel`] computes an operator, a cast or a
//! function in our own way; DataFusion's optimiser cannot see into it, and so cannot rewrite it. A [`Marker`] computes
//! nothing, and only holds a place until [`bind`](super::bind) replaces it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

type Compute = dyn Fn(&[ColumnarValue]) -> Result<ColumnarValue> + Send + Sync;

/// A function of arguments whose types are already resolved. Two kernels with the same name and result type must
/// compute the same values.
pub(crate) struct Kernel {
    name: String,
    result: DataType,
    signature: Signature,
    compute: Box<Compute>,
    /// The operators between the arguments, if the kernel stands for any. They give its column the name `a + b`, like
    /// the operation that it replaces. Under another name it would need an alias, at which some optimisations stop.
    pub operators: Vec<Operator>,
    /// Whether the kernel can return null for non-null arguments.
    adds_nulls: bool,
    /// Whether a null argument always gives null.
    is_strict: bool,
}

impl Kernel {
    pub fn new(
        name: impl Into<String>,
        result: DataType,
        compute: impl Fn(&[ColumnarValue]) -> Result<ColumnarValue> + Send + Sync + 'static,
    ) -> Self {
        let signature = Signature::variadic_any(Volatility::Immutable);
        Self {
            name: name.into(),
            result,
            signature,
            compute: Box::new(compute),
            operators: Vec::new(),
            adds_nulls: false,
            is_strict: true,
        }
    }

    /// A kernel that receives every argument as an array, even a constant.
    pub fn on_arrays(
        name: impl Into<String>,
        result: DataType,
        compute: impl Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Self {
        Self::new(name, result, move |arguments| {
            let values = compute(&ColumnarValue::values_to_arrays(arguments)?)?;
            if arguments.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_))) {
                return Ok(ScalarValue::try_from_array(&values, 0)?.into());
            }
            Ok(values.into())
        })
    }

    pub fn for_operators(self, operators: &[Operator]) -> Self {
        Self { operators: operators.to_vec(), ..self }
    }

    pub fn adding_nulls(self) -> Self {
        Self { adds_nulls: true, ..self }
    }

    /// Marks a kernel that can return a value for a null argument. It must accept untyped nulls too.
    pub fn called_on_nulls(self) -> Self {
        Self { is_strict: false, ..self }
    }

    pub fn call(self, arguments: Vec<Expr>) -> Expr {
        ScalarUDF::from(self).call(arguments)
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        &self.name
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        let mut names = arguments.iter().map(|argument| argument.schema_name().to_string());
        if self.operators.is_empty() {
            return Ok(format!("{}({})", self.name, names.collect::<Vec<_>>().join(",")));
        }
        let first = names.next().unwrap_or_default();
        Ok(self
            .operators
            .iter()
            .zip(names)
            .fold(first, |chain, (operator, name)| chain + &format!(" {operator} {name}")))
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.result.clone())
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let is_nullable = self.adds_nulls || call.arg_fields.iter().any(|argument| argument.is_nullable());
        Ok(Arc::new(Field::new(&self.name, self.result.clone(), is_nullable)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        // To learn whether a condition rejects nulls, the optimiser evaluates it with a null of no type for each column.
        if self.is_strict && call.args.iter().any(|argument| argument.data_type().is_null()) {
            return Ok(ScalarValue::try_new_null(&self.result)?.into());
        }
        (self.compute)(&call.args)
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.result == other.result
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

/// A function that has only a name and a type. It holds a place in the plan until its arguments' types are resolved.
#[derive(Debug, Eq)]
pub(super) struct Marker {
    name: &'static str,
    signature: Signature,
    result: fn(&[DataType]) -> DataType,
}

impl Marker {
    pub fn variadic(name: &'static str, result: fn(&[DataType]) -> DataType) -> ScalarUDF {
        Self { name, signature: Signature::variadic_any(Volatility::Immutable), result }.into()
    }

    pub fn function(name: &'static str, arguments: usize, result: fn(&[DataType]) -> DataType) -> ScalarUDF {
        Self { name, signature: Signature::any(arguments, Volatility::Immutable), result }.into()
    }
}

impl ScalarUDFImpl for Marker {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok((self.result)(arguments))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        exec_err!("`{}` cannot be used here", self.name)
    }
}

impl PartialEq for Marker {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Hash for Marker {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
