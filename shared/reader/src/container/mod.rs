//! Opening whatever a table is packed in. Formats are told apart by content, whatever a name or a content type says.

mod archive;
mod avro;
mod batches;
mod parquet;
mod pipe;
mod workbook;

use std::collections::HashMap;
use std::io::{self, BufReader, Read};

use archive::Archive;
pub use batches::json_lines;
use flate2::read::MultiGzDecoder;
use pipe::Guarded;
use tidemark_pipeline::Dialect;
use tidemark_values::Type;

use crate::{Cancellation, Input, Limits, Options, ReadError, Refusal};

pub(crate) type Stream = Box<dyn Read + Send>;

/// A compressed file in an archive is ordinary. Deeper than that, it is a mistake or a bomb.
const MAX_LAYERS: usize = 3;
/// Each is opened to see whether it fits.
const MAX_PARTS: usize = 100;
/// 128 MiB, which is what `zstd` itself allows.
const MAX_ZSTD_WINDOW_LOG: u32 = 27;

/// One table: a whole file, a file in an archive, or a sheet.
#[derive(Clone)]
pub(crate) struct Part {
    content: Content,
    /// From the outside in.
    pub packing: Vec<&'static str>,
    pub member: Option<String>,
    cancellation: Cancellation,
}

#[derive(Clone)]
enum Content {
    Text(Packed),
    Avro(Packed),
    Parquet(Input),
    Sheet(Input, String),
}

/// How to get at some bytes. They are unpacked anew for each pass, and so never stored.
#[derive(Clone)]
enum Packed {
    Plain(Input),
    Gzip(Box<Self>),
    Zstd(Box<Self>),
    Member(Archive, usize),
}

enum Magic {
    Gzip,
    Zstd,
    Zip,
    Parquet,
    Avro,
}

impl Magic {
    fn of(start: &[u8]) -> Option<Self> {
        Some(match start {
            [0x1f, 0x8b, ..] => Self::Gzip,
            // The second is a frame that decoders skip, with which parallel compressors begin.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Self::Zip,
            [b'P', b'A', b'R', b'1', 0x15, ..] => Self::Parquet,
            [b'O', b'b', b'j', 1, ..] => Self::Avro,
            _ => return None,
        })
    }
}

pub(crate) fn is_text(start: &[u8]) -> bool {
    Magic::of(start).is_none()
}

struct Search<'a> {
    dialect: &'a Dialect,
    options: &'a Options,
    found: Vec<Part>,
}

impl Part {
    /// The tables in a file that the dialect does not rule out. There is at least one.
    pub fn all(input: &Input, dialect: &Dialect, options: &Options) -> Result<Vec<Self>, ReadError> {
        let mut search = Search { dialect, options, found: Vec::new() };
        search.within(Packed::Plain(input.at(0)), &[], None)?;
        if search.found.is_empty() { Err(Refusal::Empty.into()) } else { Ok(search.found) }
    }

    /// `None` for text, which is CSV or JSON.
    pub fn format(&self) -> Option<&'static str> {
        match self.content {
            Content::Text(_) => None,
            Content::Avro(_) => Some("avro"),
            Content::Parquet(_) => Some("parquet"),
            Content::Sheet(..) => Some("xlsx"),
        }
    }

    pub fn sheet(&self) -> Option<&str> {
        if let Content::Sheet(_, name) = &self.content { Some(name) } else { None }
    }

    /// Text as it is, a sheet as a JSON array on each line, and the rest as a JSON object on each.
    pub fn open(&self, limits: Limits) -> io::Result<Stream> {
        let unpacked = match self.content.clone() {
            Content::Text(plain @ Packed::Plain(_)) => return plain.open(limits),
            Content::Text(bytes) => bytes.open(limits)?,
            Content::Avro(bytes) => pipe::from("Avro file", limits, move |out| avro::copy(bytes.open(limits)?, out))?,
            Content::Parquet(file) => pipe::from("Parquet file", limits, move |out| parquet::copy(file, limits, out))?,
            Content::Sheet(file, name) => pipe::from("workbook", limits, move |out| workbook::copy(file, &name, out))?,
        };
        Ok(self.cancellation.interrupting(unpacked))
    }

    /// By path, the columns that a file with a schema has as text or as a decimal.
    pub fn declared_types(&self, limits: Limits) -> io::Result<HashMap<String, Type>> {
        let schema = match &self.content {
            Content::Avro(bytes) => pipe::attempt("Avro file", || avro::schema(bytes.open(limits)?))?,
            Content::Parquet(file) => {
                pipe::attempt("Parquet file", || Ok(parquet::open(file.clone())?.schema().clone()))?
            }
            Content::Text(_) | Content::Sheet(..) => return Ok(HashMap::new()),
        };
        Ok(batches::declared_types(schema.fields(), "").into_iter().collect())
    }

    /// Why one of several parts has to be named.
    pub fn several<'a>(parts: impl Iterator<Item = &'a Self> + Clone) -> Refusal {
        let members: Vec<_> = parts.clone().filter_map(|part| part.member.clone()).collect();
        if members.iter().any(|member| *member != members[0]) {
            return Refusal::SeveralParts { what: "archive", names: members, setting: "member" };
        }
        Refusal::SeveralParts {
            what: "workbook",
            names: parts.filter_map(Self::sheet).map(str::to_owned).collect(),
            setting: "sheet",
        }
    }
}

impl Packed {
    fn open(&self, limits: Limits) -> io::Result<Stream> {
        Ok(match self {
            Self::Plain(input) => Box::new(input.clone()),
            Self::Gzip(inner) => Guarded::boxed("gzip file", limits, MultiGzDecoder::new(inner.open(limits)?)),
            Self::Zstd(inner) => {
                let mut decoder = zstd::Decoder::with_buffer(BufReader::new(inner.open(limits)?))?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
                Guarded::boxed("zstd file", limits, decoder)
            }
            Self::Member(archive, index) => archive.open(*index, limits)?,
        })
    }

    /// For the formats that have their index at the end.
    fn seekable(&self, options: &Options) -> io::Result<Input> {
        match self {
            Self::Plain(input) => Ok(input.clone()),
            packed => Input::spool(options.cancellation.interrupting(packed.open(options.limits)?), &options.scratch),
        }
    }
}

impl Search<'_> {
    fn within(&mut self, bytes: Packed, packing: &[&'static str], member: Option<&str>) -> Result<(), ReadError> {
        if packing.len() > MAX_LAYERS {
            return Err(Refusal::Unsupported { what: "packed over and over", advice: "unpack it first" }.into());
        }
        let (mut magic, inside) = (Vec::new(), |layer| [packing, &[layer]].concat());
        bytes.open(self.options.limits)?.take(5).read_to_end(&mut magic)?;
        let contents = match Magic::of(&magic) {
            Some(Magic::Gzip) => return self.within(Packed::Gzip(bytes.into()), &inside("gzip"), member),
            Some(Magic::Zstd) => return self.within(Packed::Zstd(bytes.into()), &inside("zstd"), member),
            Some(Magic::Zip) => {
                let file = bytes.seekable(self.options)?;
                let archive = Archive::new(file.clone())?;
                if !workbook::is_one(&archive)? {
                    return self.among(&archive, &inside("zip"));
                }
                let sheets = workbook::sheets(&file, &archive, self.dialect.sheet.as_deref(), self.options.limits)?;
                sheets.into_iter().map(|name| Content::Sheet(file.clone(), name)).collect()
            }
            Some(Magic::Parquet) => vec![Content::Parquet(bytes.seekable(self.options)?)],
            Some(Magic::Avro) => vec![Content::Avro(bytes)],
            None => vec![Content::Text(bytes)],
        };
        let part = |content| Part {
            content,
            packing: packing.to_vec(),
            member: member.map(str::to_owned),
            cancellation: self.options.cancellation.clone(),
        };
        self.found.extend(contents.into_iter().map(part));
        if self.found.len() > MAX_PARTS { Err(Part::several(self.found[..MAX_PARTS].iter()).into()) } else { Ok(()) }
    }

    fn among(&mut self, archive: &Archive, packing: &[&'static str]) -> Result<(), ReadError> {
        if packing.iter().filter(|layer| **layer == "zip").count() > 1 {
            return Err(Refusal::Unsupported { what: "an archive within an archive", advice: "unpack it first" }.into());
        }
        for (index, name) in archive.data_files(self.dialect.member.as_ref(), self.options.limits)? {
            self.within(Packed::Member(archive.clone(), index), packing, Some(&name))?;
        }
        Ok(())
    }
}
