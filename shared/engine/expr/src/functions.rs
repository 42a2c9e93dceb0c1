//! The scalar functions that Tidemark adds to DataFusion's. Each takes one text argument.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, StringArray};
use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use vader_sentimental::SentimentIntensityAnalyzer;

pub(crate) fn functions() -> impl Iterator<Item = ScalarUDF> {
    [
        text_function("country_name", DataType::Utf8, country_names),
        text_function("sentiment", DataType::Float64, sentiments),
    ]
    .into_iter()
}

fn text_function(name: &str, result: DataType, compute: fn(&StringArray) -> ArrayRef) -> ScalarUDF {
    let call = move |arguments: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(arguments)?;
        Ok(ColumnarValue::Array(compute(arrays[0].as_string())))
    };
    create_udf(name, vec![DataType::Utf8], result, Volatility::Immutable, Arc::new(call))
}

/// Looks up each country's name by any of its three ISO 3166-1 codes.
fn country_names(codes: &StringArray) -> ArrayRef {
    let name = |code: &str| {
        let code = code.trim().to_ascii_uppercase();
        let country = match code.parse() {
            Ok(number) => rust_iso3166::from_numeric(number),
            Err(_) => rust_iso3166::from_alpha2(&code).or_else(|| rust_iso3166::from_alpha3(&code)),
        };
        country.map(|country| country.name)
    };
    Arc::new(codes.iter().map(|code| name(code?)).collect::<StringArray>())
}

/// VADER's compound score, from -1 to 1, with the four decimals that its authors give.
fn sentiments(texts: &StringArray) -> ArrayRef {
    let analyzer = SentimentIntensityAnalyzer::new();
    let score = |text| (analyzer.polarity_scores(text).compound * 1e4).round() / 1e4;
    Arc::new(texts.iter().map(|text| text.map(score)).collect::<Float64Array>())
}
