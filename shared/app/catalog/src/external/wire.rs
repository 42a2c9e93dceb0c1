//! A minimal Thrift client: takes a call's arguments and gives its answer, both as trees of values. The metastore's
//! generated client has hundreds of calls, of which we make eight.

use std::collections::BTreeMap;
use std::io::{BufReader, BufWriter};
use std::net::TcpStream;

use thrift::protocol::{
    TBinaryInputProtocol, TBinaryOutputProtocol, TFieldIdentifier, TInputProtocol, TListIdentifier, TMapIdentifier,
    TMessageIdentifier, TMessageType, TOutputProtocol, TType, field_id,
};

const MAX_DEPTH: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Thrift {
    Bool(bool),
    Int(i32),
    Text(String),
    Texts(Vec<String>),
    Map(BTreeMap<String, String>),
    /// A struct's fields, by id.
    Struct(BTreeMap<i16, Thrift>),
    Structs(Vec<Thrift>),
    /// A value that is absent, or of a type that we never look at.
    Other,
}

pub(crate) struct Connection {
    input: TBinaryInputProtocol<BufReader<TcpStream>>,
    output: TBinaryOutputProtocol<BufWriter<TcpStream>>,
}

impl From<&str> for Thrift {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl Thrift {
    /// A struct with these fields, by id.
    pub fn of<const N: usize>(fields: [(i16, Self); N]) -> Self {
        Self::Struct(fields.into())
    }

    pub fn map<const N: usize>(entries: [(&str, &str); N]) -> Self {
        Self::Map(entries.map(|(key, value)| (key.to_owned(), value.to_owned())).into())
    }

    /// A struct's field. [`Self::Other`] if there is none, so that look-ups can be chained.
    pub fn field(&self, number: i16) -> &Self {
        if let Self::Struct(fields) = self { fields.get(&number).unwrap_or(&Self::Other) } else { &Self::Other }
    }

    /// A map's value for `key`. `None` if it has none, or this is no map.
    pub fn entry(&self, key: &str) -> Option<&str> {
        if let Self::Map(entries) = self { entries.get(key).map(String::as_str) } else { None }
    }

    fn kind(&self) -> TType {
        match self {
            Self::Bool(_) => TType::Bool,
            Self::Int(_) => TType::I32,
            Self::Text(_) => TType::String,
            Self::Texts(_) | Self::Structs(_) => TType::List,
            Self::Map(_) => TType::Map,
            Self::Struct(_) => TType::Struct,
            Self::Other => TType::Void,
        }
    }

    /// Writes the value. In the binary protocol, only a struct's fields have an end marker.
    fn write(&self, out: &mut impl TOutputProtocol) -> thrift::Result<()> {
        match self {
            Self::Bool(truth) => out.write_bool(*truth),
            Self::Int(int) => out.write_i32(*int),
            Self::Text(text) => out.write_string(text),
            Self::Texts(texts) => {
                out.write_list_begin(&TListIdentifier::new(TType::String, texts.len() as i32))?;
                texts.iter().try_for_each(|text| out.write_string(text))
            }
            Self::Structs(items) => {
                out.write_list_begin(&TListIdentifier::new(TType::Struct, items.len() as i32))?;
                items.iter().try_for_each(|item| item.write(out))
            }
            Self::Map(entries) => {
                out.write_map_begin(&TMapIdentifier::new(TType::String, TType::String, entries.len() as i32))?;
                entries.iter().flat_map(<[_; 2]>::from).try_for_each(|text| out.write_string(text))
            }
            Self::Struct(fields) => {
                for (number, value) in fields.iter().filter(|(_, value)| **value != Self::Other) {
                    out.write_field_begin(&TFieldIdentifier::new::<_, String, _>(None, value.kind(), *number))?;
                    value.write(out)?;
                }
                out.write_field_stop()
            }
            Self::Other => Ok(()),
        }
    }

    fn read(input: &mut impl TInputProtocol, kind: TType, depth: usize) -> thrift::Result<Self> {
        Ok(match kind {
            TType::String => Self::Text(String::from_utf8_lossy(&input.read_bytes()?).into_owned()),
            TType::List if depth < MAX_DEPTH => match input.read_list_begin()? {
                TListIdentifier { element_type: TType::String, size } => {
                    Self::Texts((0..size).map(|_| input.read_string()).collect::<Result<_, _>>()?)
                }
                list => {
                    for _ in 0..list.size {
                        input.skip(list.element_type)?;
                    }
                    Self::Other
                }
            },
            TType::Map if depth < MAX_DEPTH => {
                let map = input.read_map_begin()?;
                let mut entries = BTreeMap::new();
                for _ in 0..map.size {
                    let key = Self::read(input, map.key_type.unwrap_or(TType::Void), depth + 1);
                    let value = Self::read(input, map.value_type.unwrap_or(TType::Void), depth + 1);
                    if let (Self::Text(key), Self::Text(value)) = (key?, value?) {
                        entries.insert(key, value);
                    }
                }
                Self::Map(entries)
            }
            TType::Struct if depth < MAX_DEPTH => {
                let mut fields = BTreeMap::new();
                loop {
                    let field = input.read_field_begin()?;
                    if field.field_type == TType::Stop {
                        break;
                    }
                    fields.insert(field_id(&field)?, Self::read(input, field.field_type, depth + 1)?);
                }
                Self::Struct(fields)
            }
            other => {
                input.skip(other)?;
                Self::Other
            }
        })
    }
}

impl Connection {
    pub fn new(socket: TcpStream) -> std::io::Result<Self> {
        let input = TBinaryInputProtocol::new(BufReader::new(socket.try_clone()?), true);
        Ok(Self { input, output: TBinaryOutputProtocol::new(BufWriter::new(socket), true) })
    }

    /// Makes a call and returns its answer. Field 0 is the result; any other field is an exception, numbered as the
    /// call declares them.
    pub fn call(&mut self, name: &str, arguments: &Thrift) -> thrift::Result<Thrift> {
        self.output.write_message_begin(&TMessageIdentifier::new(name, TMessageType::Call, 0))?;
        arguments.write(&mut self.output)?;
        self.output.flush()?;
        if self.input.read_message_begin()?.message_type == TMessageType::Exception {
            return Err(thrift::Error::read_application_error_from_in_protocol(&mut self.input)?.into());
        }
        Thrift::read(&mut self.input, TType::Struct, 0)
    }
}
