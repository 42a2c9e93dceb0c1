//! The functions that Tidemark adds to DataFusion's.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array, StringArray};
use arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use vader_sentimental::SentimentIntensityAnalyzer;

pub(crate) fn functions() -> impl Iterator<Item = ScalarUDF> {
    [of_text("country_name", DataType::Utf8, country_names), of_text("sentiment", DataType::Float64, sentiments)]
        .into_iter()
}

fn of_text(name: &str, result: DataType, compute: fn(&StringArray) -> ArrayRef) -> ScalarUDF {
    let call = move |arguments: &[ColumnarValue]| {
        Ok(ColumnarValue::Array(compute(ColumnarValue::values_to_arrays(arguments)?[0].as_string())))
    };
    create_udf(name, vec![DataType::Utf8], result, Volatility::Immutable, Arc::new(call))
}

/// By any of a country's three codes in ISO 3166-1.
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
