//! Turns DataFusion's errors into messages in SQL's terms: what is wrong, where, and what was probably meant.
//! DataFusion's own messages speak of its types, its plans and its bug tracker.

use std::sync::LazyLock;

use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use datafusion::common::{DataFusionError, SchemaError};
use datafusion::sql::sqlparser::keywords::ALL_KEYWORDS;
use regex::Regex;
use tidemark_types::nearest;

use crate::PlanError;

const DIVISION_BY_ZERO: &str = "division by zero; `nullif(divisor, 0)` gives null instead";

type Rules = LazyLock<Vec<(Regex, &'static str)>>;

/// Patterns of DataFusion's and Arrow's messages, each with its replacement. The first match is used.
static REWORDINGS: Rules = LazyLock::new(|| {
    compile(&[
        (r"(?s).*argument types '(\w+)\(\)'.*", "`$1` needs an argument"),
        (
            r"(?s).*argument types '(\w+)\((.*)\)'\. You might.*",
            "`$1` cannot take ($2); check its arguments, or CAST them",
        ),
        (r"table '(?:lake)?\.*(.*)' not found", "the table `$1` was not found"),
        (
            r"Cannot (?:coerce arithmetic expression|(?:infer|get) .*? operation) (.*?)(?: to valid types|: .*)?$",
            "`$1` cannot be computed; CAST one side",
        ),
        (r"There isn't a common type to coerce (.*) and .* in (.*) expression", "$2 takes text, and not $1; CAST it"),
        (r"Failed to coerce types (.*) in BETWEEN (?s).*", "BETWEEN cannot compare $1; CAST one of them"),
        (
            r"Failed to coerce then \((.*)\) and else \((.*)\) to .*",
            "the results of a CASE must have one type, and not $1 and $2",
        ),
        (
            r"Can not find compatible types to compare (.*) with \[(.*)\]",
            "IN cannot compare $1 with $2; CAST one of them",
        ),
        (
            r"Incompatible inputs for Union: .* type (.*), but .* type (.*) on column '(.*)'",
            "a UNION cannot put $2 under $1, in `$3`; CAST one of them",
        ),
        (
            r"Cannot create filter with non-boolean predicate '(.*)' returning (.*)",
            "a condition must be true or false, but `$1` is $2; compare it with something",
        ),
        (r"Unary operator '-' only.*", "`-` takes a number or an interval; CAST a text or a rank to BIGINT first"),
        (
            r#".*column "(.*?)" must appear in the GROUP BY.*"#,
            "`$1` is neither in GROUP BY nor inside an aggregate such as `sum` or `max`",
        ),
        (
            r#"(?:Projections|Windows) require unique expression names but the expression "(.*?)" at.*"#,
            "two results have the name `$1`; give one another with AS, or compute it in a subquery",
        ),
        (
            r"Order by column out of bounds, specified: (\d+), max: (\d+)",
            "ORDER BY $1 names no result, as there are only $2",
        ),
        (r"Too many columns! The subquery.*", "this subquery must give one column; to compare several, use EXISTS"),
        (
            r"Placeholder '(.*)' was not provided.*|No value found for placeholder with (?:id|name) (.*)",
            "the parameter `$1$2` has no value",
        ),
        (
            r"Physical plan does not support logical expression WindowFunction(?s).*",
            "a window function cannot stand here; compute it in a subquery, or use QUALIFY",
        ),
        (
            r"Physical plan does not support logical expression AggregateFunction(?s).*",
            "an aggregate cannot stand here; compute it in a subquery",
        ),
        (
            r"Physical plan does not support logical expression (?s).*",
            "a subquery cannot stand here; compute it in a WITH, and join that",
        ),
        (
            r"Aggregate can not be used as a sliding accumulator.*?: (\w+).*",
            "`$1` cannot be used in a frame that slides; start the frame at UNBOUNDED PRECEDING",
        ),
        (r"Unsupported CAST from (.*) to (.*)|Casting from (.*) to (.*) not supported", "$1$3 cannot be cast to $2$4"),
        (
            r"Unsupported SQL type (.*)",
            "there is no type $1; there are text, bigint, double, decimal(p,s), boolean, date and timestamp",
        ),
        (r"(?s)(?:Unsupported|.*not supported)[^{(]*?([A-Z]\w+) ?[{(].*Span\(.*", "`$1` is not supported in this SQL"),
        (
            r"(?s)Cannot cast (?:string|value) '(.*)' to value of Date32 type",
            "`$1` is not a date; write it like 2025-05-13",
        ),
        (
            r"(?s)Cannot cast (?:string|value) '(.*)' to value of Decimal.*",
            "`$1` is not a number; `try_cast` gives null for such values",
        ),
        (
            r"(?s)Cannot cast (?:string|value) '(.*)' to value of (.*) type",
            "`$1` cannot be read as $2; `try_cast` gives null for such values",
        ),
        (r"(?s)Error parsing timestamp from '(.*)' using format '(.*)': .*", "`$1` does not fit the pattern `$2`"),
        (r"(?s)Error parsing timestamp from '(.*)': .*", "`$1` is not a time; write it like 2025-05-13 10:00:00"),
        (r#"Invalid input syntax for type interval: "(.*)""#, "`$1` is not an interval; write it like '1 day 2 hours'"),
        (
            r"(.*) is too (?:large|small) to store in a Decimal\d+ of precision (\d+).*",
            "$1 does not fit in a decimal of $2 digits; CAST it to a wider one",
        ),
        (r"(?:Can't cast value|value of) (\S+) (?:to type|out of range) (.*)", "$1 does not fit in $2"),
        (
            r"Overflow happened on.*|Cannot cast to Decimal.*Overflowing.*",
            "a number is too large for its type; CAST it to DOUBLE, or to a DECIMAL with fewer digits after the point",
        ),
        (r"Overflow converting (.*) to Nanosecond.*", "this function takes only times from 1678 to 2261, and not $1"),
        (r"(?s)(?:.*: )?regex parse error:\s*(.*?)\n.*error: (.*?)(?:\n.*)?$", "`$1` is not a regular expression: $2"),
        (r"(?s)Regular expression did not compile.*", "a pattern is not a regular expression"),
    ])
});

/// Arrow's names for values and types, each with its SQL name. All rules are applied, in this order.
static SQL_NAMES: Rules = LazyLock::new(|| {
    compile(&[
        (r"\b(?:U?Int\d+|Float\d+|Boolean)\(([^()]*)\)", "$1"),
        (r#"\bUtf8(?:View)?\("(.*?)"\)"#, "'$1'"),
        (r"\b(?:Large)?List\((?:[^()]|\([^()]*\))*\)", "list"),
        (r"\b(?:Large)?Utf8(?:View)?\b", "text"),
        (r"\bU?Int64\b", "int"),
        (r"\bU?Int32\b", "int of 32 bits"),
        (r"\bU?Int16\b", "smallint"),
        (r"\bU?Int8\b", "tinyint"),
        (r"\bFloat\d+\b", "float"),
        (r"\bDecimal\d+\((\d+), ?(-?\d+)\)", "decimal($1,$2)"),
        (r"\bDecimal\d+\b", "decimal"),
        (r"\bBoolean\b", "bool"),
        (r"\bDate(?:32|64)\b", "date"),
        (r"\bTimestamp\([^()]*(?:\([^()]*\))?\)", "timestamp"),
        (r"\bTime(?:32|64)\([^()]*\)", "time"),
        (r"\b(?:Interval|Duration)\([^()]*\)", "interval"),
        (r"\b(?:Error during planning|Execution error|Internal error|Arrow error|Cast error|Compute error): ", ""),
    ])
});

/// The keywords that are suggested as corrections of a typo.
const SUGGESTED_KEYWORDS: [&str; 22] = [
    "SELECT",
    "FROM",
    "WHERE",
    "GROUP",
    "ORDER",
    "HAVING",
    "LIMIT",
    "OFFSET",
    "JOIN",
    "INNER",
    "LEFT",
    "RIGHT",
    "UNION",
    "DISTINCT",
    "BETWEEN",
    "LIKE",
    "WHEN",
    "THEN",
    "ELSE",
    "OVER",
    "PARTITION",
    "WITH",
];

fn compile(rules: &[(&str, &'static str)]) -> Vec<(Regex, &'static str)> {
    rules.iter().map(|(pattern, text)| (Regex::new(pattern).expect("the pattern is valid"), *text)).collect()
}

/// Returns the SQL name of an Arrow type.
pub fn type_name(data_type: &DataType) -> String {
    with_sql_names(&data_type.to_string())
}

fn with_sql_names(text: &str) -> String {
    SQL_NAMES
        .iter()
        .fold(text.to_owned(), |text, (pattern, sql_name)| pattern.replace_all(&text, *sql_name).into_owned())
}

/// Returns the message to show a user, with the line and column in the SQL if they are known.
pub fn describe(error: &DataFusionError) -> String {
    let start = error.diagnostic().and_then(|diagnostic| diagnostic.span).map(|span| span.start);
    let place = start.map(|start| format!(" (line {}, column {})", start.line, start.column)).unwrap_or_default();
    let root = error.find_root();
    tracing::debug!("an error in SQL: {error}");
    let message = match root {
        DataFusionError::Plan(message) if let Some(reworded) = unknown_function(message) => reworded,
        DataFusionError::SchemaError(cause, _) => return with_sql_names(&describe_schema_error(cause, &place)),
        DataFusionError::ArrowError(cause, _) => match &**cause {
            ArrowError::DivideByZero => DIVISION_BY_ZERO.to_owned(),
            other => other.to_string().split_once(": ").map_or_else(|| other.to_string(), |(_, rest)| rest.to_owned()),
        },
        DataFusionError::SQL(cause, _) => cause.to_string().replace("sql parser error: ", ""),
        DataFusionError::Internal(cause) => cause.clone(),
        other => other.message().into_owned(),
    };
    let message = reword(&message).unwrap_or_else(|| without_details(root, &message));
    let message = with_sql_names(&message);
    match message.split_once("; ") {
        Some((what, advice)) => format!("{what}{place}; {advice}"),
        None => message + &place,
    }
}

/// Applies the first of the [`REWORDINGS`] that matches the message.
fn reword(message: &str) -> Option<String> {
    REWORDINGS.iter().find_map(|(pattern, template)| {
        let captures = pattern.captures(message)?;
        let mut reworded = String::new();
        captures.expand(template, &mut reworded);
        Some(reworded)
    })
}

/// Rewords the error for an unknown function. DataFusion always suggests some name, and we pass it on only if it is
/// close.
fn unknown_function(message: &str) -> Option<String> {
    let (name, rest) = message.strip_prefix("Invalid function '")?.split_once('\'')?;
    let nearest = rest.split('\'').nth(1).unwrap_or_default();
    Some(if ["row_number", "rank", "dense_rank", "percent_rank", "lag", "lead", "ntile"].contains(&name) {
        format!("`{name}` needs a window, as in `{name}(…) OVER (ORDER BY …)`")
    } else if strsim::damerau_levenshtein(name, nearest) <= name.len().div_ceil(5) {
        format!("there is no function `{name}`; did you mean `{nearest}`?")
    } else {
        format!("there is no function `{name}`; `SHOW FUNCTIONS` lists them")
    })
}

/// Shortens a message that has no rewording to its first line, without debug output.
fn without_details(error: &DataFusionError, message: &str) -> String {
    static DUMP: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?:,? (?:but )?got:?)? (?:Some|Literal|[A-Z][a-z]\w+)(?:\([A-Z]|\(<| \{).*")
            .expect("the pattern is valid")
    });
    let first_line = with_sql_names(message.lines().next().unwrap_or_default());
    let before_dump = DUMP.replace(&first_line, "");
    match error {
        DataFusionError::NotImplemented(_) if !before_dump.contains("support") => {
            format!("this is not supported: {before_dump}")
        }
        DataFusionError::Internal(_) => {
            "this query cannot be computed as it is written; split it into steps with WITH, or into models".to_owned()
        }
        _ => before_dump.into_owned(),
    }
}

fn describe_schema_error(error: &SchemaError, place: &str) -> String {
    match error {
        SchemaError::FieldNotFound { field, valid_fields } => {
            let known: Vec<_> = valid_fields.iter().map(|column| column.name.clone()).collect();
            format!("there is no column `{}`{place}; {}", field.flat_name(), column_hint(&field.name, &known))
        }
        SchemaError::AmbiguousReference { field } => {
            format!("`{}` is in several tables{place}; put the name of one before it", field.name)
        }
        SchemaError::DuplicateQualifiedField { qualifier, .. } => {
            format!("`{qualifier}` stands twice in the FROM{place}; give each another name with AS")
        }
        SchemaError::DuplicateUnqualifiedField { name } => {
            format!("two columns have the name `{name}`{place}; give one another with AS, or compute it in a subquery")
        }
    }
}

/// Returns advice for a column name in a query that is not among the `known` columns.
pub fn column_hint(name: &str, known: &[String]) -> String {
    let name = name.rsplit('.').next().unwrap_or_default();
    if known.iter().any(|column| column == name) {
        return "check the name of the table before it".to_owned();
    }
    match known.iter().find(|column| column.eq_ignore_ascii_case(name)) {
        Some(known) => format!("in a query, a name with capitals needs quotes: \"{known}\""),
        None => {
            // Tidemark's own columns, like `_line`, are suggested only for a name that also starts with `_`.
            let is_candidate = |column: &&str| name.starts_with('_') || !column.starts_with('_');
            nearest(name, known.iter().map(String::as_str).filter(is_candidate))
        }
    }
}

/// Rewords a parser error, and suggests a keyword if one seems to be misspelt.
pub(crate) fn syntax_error(error: &DataFusionError, sql: &str) -> String {
    static PARTS: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?s)^(?:sql parser error: )?(.*?)(?:,? at Line: (\d+), Column:? (\d+))?$")
            .expect("the pattern is valid")
    });
    let DataFusionError::SQL(cause, _) = error.find_root() else { return describe(error) };
    let message = cause.to_string();
    if message.contains("MATCH_CONDITION") {
        return PlanError::AS_OF_JOIN.to_string();
    }
    let Some(parts) = PARTS.captures(&message) else { return message };
    let what = match parts[1].strip_prefix("Expected: ").and_then(|rest| rest.rsplit_once(", found: ")) {
        Some((expected, "EOF")) => format!("the SQL ends where {expected} should follow"),
        Some(("end of statement" | "end of expression", found)) => format!("`{found}` is not expected here"),
        Some((expected, found)) => format!("`{found}` stands where {expected} should"),
        None if parts[1].starts_with("Unterminated") || parts[1].contains("close delimiter") => {
            "a quote is never closed".to_owned()
        }
        None if parts[1].contains("recursion limit") => "the SQL has too many brackets within each other".to_owned(),
        None if parts[1].starts_with("No infix parser") => "this is no operator".to_owned(),
        None => parts[1].to_owned(),
    };
    let number = |index: usize| parts.get(index)?.as_str().parse::<usize>().ok();
    let Some((line, column)) = number(2).zip(number(3)) else { return what };
    let hint =
        typo_before(sql, line, column).map(|(word, keyword)| format!("; did you mean `{keyword}` for `{word}`?"));
    format!("{what} (line {line}, column {column}){}", hint.unwrap_or_default())
}

/// Returns a misspelt word near the error's position, and the keyword that was probably meant.
/// A misspelt keyword is parsed as a name, so the parser stops at it or just after it.
fn typo_before(sql: &str, line: usize, column: usize) -> Option<(&str, &'static str)> {
    let start_of_line: usize = sql.split_inclusive('\n').take(line.checked_sub(1)?).map(str::len).sum();
    let start = start_of_line + sql[start_of_line..].char_indices().nth(column.checked_sub(1)?)?.0;
    let end = sql[start..].find(|c: char| !c.is_alphabetic()).map_or(sql.len(), |length| start + length);
    let words = sql[..end].rsplit(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty()).take(3);
    words.filter(|word| word.len() > 2).find_map(|word| {
        let capitals = word.to_uppercase();
        let is_near = |keyword: &&str| strsim::damerau_levenshtein(&capitals, keyword) == 1;
        let keyword = SUGGESTED_KEYWORDS.into_iter().find(is_near)?;
        let is_valid_keyword = ALL_KEYWORDS.contains(&capitals.as_str());
        if is_valid_keyword { None } else { Some((word, keyword)) }
    })
}
