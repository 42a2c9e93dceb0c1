//! The files in `schemas/` come from the code. `UPDATE_SCHEMAS=1 scripts/test generated` writes them anew.

use serde_json::Value;
use tidemark_codec::AvroSchema;
use tidemark_pipeline::Pipeline;
use tidemark_pipeline::spec::PipelineSpec;

use crate::harness::repository;

#[track_caller]
fn assert_current(file: &str, schema: &Value) {
    let (path, text) = (repository().join("schemas").join(file), format!("{schema:#}\n"));
    if std::env::var_os("UPDATE_SCHEMAS").is_some() {
        std::fs::write(&path, &text).unwrap();
    }
    assert!(std::fs::read_to_string(path).is_ok_and(|stored| stored == text), "schemas/{file} is out of date");
}

#[test]
fn the_json_schema_of_the_pipeline_file_is_current() {
    assert_current("pipeline.schema.json", schemars::schema_for!(PipelineSpec).as_value());
}

#[test]
fn the_openapi_description_is_current() {
    assert_current("openapi.json", &tidemark_ingest::openapi());
}

#[test]
fn the_avro_schemas_of_the_examples_are_current() {
    for example in std::fs::read_dir(repository().join("examples")).unwrap() {
        for stream in Pipeline::load(&example.unwrap().path()).unwrap().streams {
            let schema = serde_json::from_str(&AvroSchema::of(&stream.table).unwrap().schema).unwrap();
            assert_current(&format!("{}.avsc", stream.table), &schema);
        }
    }
}
