//! The OpenAPI description of the console's routes under `/v1`.

use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use crate::query::{Form, Query, TRUNCATED};

/// Adds the console's routes to an OpenAPI 3.1 description that has the schema `Problem`.
pub fn describe(api: &mut Value) {
    describe_learners(api);
    describe_live(api);
    describe_query(api);
}

fn problem(description: &str) -> Value {
    let schema = json!({"$ref": "#/components/schemas/Problem"});
    json!({"description": description, "content": {"application/problem+json": {"schema": schema}}})
}

fn path_parameter(name: &str) -> Value {
    json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}})
}

fn describe_learners(api: &mut Value) {
    let in_path = ["pipeline", "name"].map(path_parameter);
    let learner = |summary: &str, extra_parameters: &[Value]| {
        let parameters = [&in_path[..], extra_parameters].concat();
        json!({"summary": summary, "parameters": parameters, "responses": {
            "200": {"description": "The answer, with the `model` and its `version`.", "content": {"application/json": {}}},
            "400": problem("The request is wrong, or is not for this kind of learner."),
            "401": problem("The API key is missing or wrong."),
            "403": problem("The key may not read the pipeline."),
            "404": problem("There is no such learner that the key may read."),
            "503": problem("It has not been trained yet, or the lake cannot be read."),
        }})
    };
    let recommend_parameters = [
        json!({"name": "user", "in": "query", "required": true, "schema": {"type": "string"}}),
        json!({"name": "newest", "in": "query", "description": "Waits for a version that is still being loaded.", "schema": {"type": "boolean"}}),
        json!({"name": "n", "in": "query", "schema": {"type": "integer", "minimum": 1, "maximum": tidemark_models::MAX_RECOMMENDATIONS, "default": 10}}),
    ];
    let mut predict = learner("Classify an object of features, or each of a list of them.", &[]);
    predict["requestBody"] =
        json!({"required": true, "content": {"application/json": {"schema": {"type": ["object", "array"]}}}});
    api["paths"]["/v1/learn/{pipeline}/{name}"] =
        json!({"get": learner("The scores of the latest version, each by its key.", &[])});
    api["paths"]["/v1/learn/{pipeline}/{name}/predict"] = json!({"post": predict});
    api["paths"]["/v1/learn/{pipeline}/{name}/recommend"] =
        json!({"get": learner("Items that a user has not rated yet.", &recommend_parameters)});
}

fn describe_live(api: &mut Value) {
    api["paths"]["/v1/live/{pipeline}/{window}"] = json!({"get": {
        "summary": "A window's rows as server-sent events: those that it has, and then each change.",
        "parameters": [
            path_parameter("pipeline"),
            path_parameter("window"),
            {"name": "current", "in": "query", "description": "Only the windows that have not ended, or else the latest.", "schema": {"type": "boolean"}},
            {"name": "Last-Event-ID", "in": "header", "description": "Goes on after this event.", "schema": {"type": "string"}},
        ],
        "responses": {
            "200": {"description": "Unnamed events are rows; the others are `delete`, `ready`, `reset` and `waiting`.", "content": {"text/event-stream": {}}},
            "401": problem("The API key is missing or wrong."),
            "403": problem("The key may not read the pipeline."),
            "404": problem("There is no such window that the key may read."),
            "503": problem("Kafka cannot be reached."),
        },
    }});
}

fn describe_query(api: &mut Value) {
    let settings = SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
    let query = settings.into_generator().subschema_for::<Query>();
    let column = json!({"type": "object", "properties": {"name": {"type": "string"}, "type": {"type": "string"}}});
    let result = json!({"type": "object", "properties": {
        "columns": {"type": "array", "items": column},
        "rows": {"type": "array", "items": {"type": "object"}},
        "truncated": {"type": "boolean"},
    }});
    api["paths"]["/v1/query"] = json!({"post": {
        "summary": "Run read-only SQL over the tables of the lake that the key may read.",
        "requestBody": {"required": true, "content": {"application/json": {"schema": query}}},
        "responses": {
            "200": {
                "description": "The result.",
                "headers": {TRUNCATED: {"description": "Whether `limit` has cut it off.", "schema": {"type": "boolean"}}},
                "content": {Form::Json.media_type(): {"schema": result}, Form::Csv.media_type(): {}, Form::Arrow.media_type(): {}},
            },
            "400": problem("The request or its SQL is wrong, or it names a table that the key may not read."),
            "401": problem("The API key is missing or wrong."),
            "403": problem("The key may read no pipeline, or the request comes from another site's page."),
            "413": problem("The request is over 64 KiB."),
            "422": problem("The query or its result is over the caps on memory or rows."),
            "429": problem("Too many requests, or too many queries under way."),
            "503": problem("The lake cannot be read."),
            "504": problem("The query took longer than its deadline."),
        },
    }});
}
