//! Takes a file and gives the tables packed in it, as text or as Arrow batches. Formats are told apart by content,
//! whatever a name or a content type says.

mod archive;
mod avro;
mod parquet;
mod pipe;
mod workbook;

use std::collections::HashMap;
use std::io::{self, BufReader, Read};

use archive::Archive;
use arrow::array::RecordBatch;
use bzip2::read::MultiBzDecoder;
use flate2::read::MultiGzDecoder;
use liblzma::read::XzDecoder;
use pipe::GuardedDecoder;
use tidemark_plan::Dialect;
use tidemark_types::Type;
use workbook::{Sheet, Workbook};

use crate::{Cancellation, Input, Limits, Options, ReadError, Refusal, typed};

/// A stream of bytes, not one of a pipeline's streams.
pub(crate) type Stream = Box<dyn Read + Send>;
pub(crate) type Batches = Box<dyn Iterator<Item = io::Result<RecordBatch>> + Send>;

/// A compressed file in an archive is ordinary. Deeper nesting is a mistake or a bomb.
const MAX_LAYERS: usize = 3;
/// Bounded because each part is opened to see whether it fits the stream.
const MAX_PARTS: usize = 100;
/// 128 MiB, which is what `zstd` itself allows.
const MAX_ZSTD_WINDOW_LOG: u32 = 27;
/// Twice what `xz -9` needs.
const MAX_XZ_MEMORY: u64 = 128 << 20;
const MAGIC_BYTES: u64 = 10;

/// One table: a whole file, a file in an archive, or a sheet.
#[derive(Clone)]
pub(crate) struct Part {
    content: Content,
    /// The compression and archive formats around the table, from the outside in.
    pub packing: Vec<&'static str>,
    /// The file's name within a zip archive.
    pub member: Option<String>,
    cancellation: Cancellation,
}

#[derive(Clone)]
enum Content {
    Text(Packed),
    Avro(Packed),
    Parquet(Input),
    /// A message that its topic's Avro schema has decoded.
    Decoded(RecordBatch),
    Sheet(Sheet),
}

/// How to get at some bytes. They are unpacked anew for each pass, and so never stored.
#[derive(Clone)]
enum Packed {
    Plain(Input),
    Compressed(Codec, Box<Self>),
    Member(Archive, usize),
}

#[derive(Clone, Copy)]
enum Codec {
    Gzip,
    Zstd,
    Bzip2,
    Xz,
}

/// The format that a file's first bytes show.
enum Magic {
    Compressed(Codec),
    /// Microsoft's compound file, which an xls workbook is.
    Compound,
    Zip,
    Parquet,
    Avro,
}

impl Magic {
    fn of(start: &[u8]) -> Option<Self> {
        Some(match start {
            [0x1f, 0x8b, ..] => Self::Compressed(Codec::Gzip),
            // The second pattern is a skippable frame, with which parallel compressors begin a file.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Compressed(Codec::Zstd),
            // Text could begin with `BZh` too, so the magic of the first block, or of an empty file's end, must follow.
            [b'B', b'Z', b'h', _, rest @ ..] if rest.starts_with(b"1AY&SY") || rest.starts_with(b"\x17rE8P") => {
                Self::Compressed(Codec::Bzip2)
            }
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Self::Compressed(Codec::Xz),
            [0xd0, 0xcf, 0x11, 0xe0, ..] => Self::Compound,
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

/// Walks through the layers of a file and collects its tables.
struct PartFinder<'a> {
    dialect: &'a Dialect,
    options: &'a Options,
    found: Vec<Part>,
}

impl Part {
    /// The tables in a file that the dialect does not rule out. There is at least one.
    pub fn all(input: &Input, dialect: &Dialect, options: &Options) -> Result<Vec<Self>, ReadError> {
        let mut finder = PartFinder { dialect, options, found: Vec::new() };
        finder.visit(Packed::Plain(input.at(0)), &[], None)?;
        if finder.found.is_empty() { Err(Refusal::Empty.into()) } else { Ok(finder.found) }
    }

    pub fn of_decoded(rows: RecordBatch) -> Self {
        Self {
            content: Content::Decoded(rows),
            packing: Vec::new(),
            member: None,
            cancellation: Cancellation::default(),
        }
    }

    /// The name of the format. `None` for text, which is CSV or JSON.
    pub fn format(&self) -> Option<&'static str> {
        match &self.content {
            Content::Text(_) => None,
            Content::Avro(_) | Content::Decoded(_) => Some("avro"),
            Content::Parquet(_) => Some("parquet"),
            Content::Sheet(sheet) => Some(sheet.format()),
        }
    }

    pub fn sheet(&self) -> Option<&str> {
        if let Content::Sheet(sheet) = &self.content { Some(&sheet.name) } else { None }
    }

    /// Whether the part is read as [batches](Self::batches), and not as [text](Self::open).
    pub fn is_typed(&self) -> bool {
        matches!(self.content, Content::Avro(_) | Content::Parquet(_) | Content::Decoded(_))
    }

    /// Opens the part as text: a text file as it is, and a sheet as a JSON array on each line. A typed part has no
    /// text.
    pub fn open(&self, limits: Limits) -> io::Result<Stream> {
        let unpacked = match self.content.clone() {
            Content::Text(plain @ Packed::Plain(_)) => return plain.open(limits),
            Content::Text(bytes) => bytes.open(limits)?,
            Content::Sheet(sheet) => sheet.open(limits)?,
            Content::Avro(_) | Content::Parquet(_) | Content::Decoded(_) => Box::new(io::empty()),
        };
        Ok(self.cancellation.interrupting(unpacked))
    }

    /// The Arrow batches of a typed part. Text and sheets have none.
    pub fn batches(&self, limits: Limits) -> io::Result<Batches> {
        let cancellation = self.cancellation.clone();
        Ok(match self.content.clone() {
            Content::Avro(bytes) => {
                let mut blocks = pipe::run_guarded("Avro file", || avro::Blocks::open(bytes.open(limits)?))?;
                pipe::batches("Avro file", limits, cancellation, move || blocks.next())
            }
            Content::Parquet(file) => {
                let mut reader = pipe::run_guarded("Parquet file", || parquet::batches(file, limits))?;
                pipe::batches("Parquet file", limits, cancellation, move || Ok(reader.next().transpose()?))
            }
            Content::Decoded(rows) => Box::new(std::iter::once(Ok(rows))),
            Content::Text(_) | Content::Sheet(_) => Box::new(std::iter::empty()),
        })
    }

    /// By path, the columns that a file with a schema has as text or as a decimal.
    pub fn declared_types(&self, limits: Limits) -> io::Result<HashMap<String, Type>> {
        let schema = match &self.content {
            Content::Avro(bytes) => pipe::run_guarded("Avro file", || avro::schema(bytes.open(limits)?))?,
            Content::Parquet(file) => {
                pipe::run_guarded("Parquet file", || Ok(parquet::open(file.clone())?.schema().clone()))?
            }
            Content::Text(_) | Content::Decoded(_) | Content::Sheet(_) => return Ok(HashMap::new()),
        };
        Ok(typed::declared_types(schema.fields(), "").into_iter().collect())
    }

    /// The refusal that asks the user to name one of several parts.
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

impl Codec {
    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Bzip2 => "bzip2",
            Self::Xz => "xz",
        }
    }

    fn decompress(self, packed: Stream, limits: Limits) -> io::Result<Stream> {
        Ok(match self {
            Self::Gzip => GuardedDecoder::boxed("gzip file", limits, MultiGzDecoder::new(packed)),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(BufReader::new(packed))?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
                GuardedDecoder::boxed("zstd file", limits, decoder)
            }
            Self::Bzip2 => GuardedDecoder::boxed("bzip2 file", limits, MultiBzDecoder::new(packed)),
            Self::Xz => GuardedDecoder::boxed("xz file", limits, xz_decoder(packed)?),
        })
    }
}

fn xz_decoder<R: Read>(packed: R) -> io::Result<XzDecoder<R>> {
    let state = liblzma::stream::Stream::new_stream_decoder(MAX_XZ_MEMORY, liblzma::stream::CONCATENATED)?;
    Ok(XzDecoder::new_stream(packed, state))
}

impl Packed {
    fn open(&self, limits: Limits) -> io::Result<Stream> {
        Ok(match self {
            Self::Plain(input) => Box::new(input.clone()),
            Self::Compressed(codec, inner) => codec.decompress(inner.open(limits)?, limits)?,
            Self::Member(archive, index) => archive.open(*index, limits)?,
        })
    }

    /// The bytes as a seekable file, for the formats that have their index at the end.
    fn seekable(&self, options: &Options) -> io::Result<Input> {
        match self {
            Self::Plain(input) => Ok(input.clone()),
            packed => {
                let unpacked = packed.open(options.limits)?;
                Input::spool(options.cancellation.interrupting(unpacked), &options.scratch)
            }
        }
    }
}

impl PartFinder<'_> {
    fn visit(&mut self, bytes: Packed, packing: &[&'static str], member: Option<&str>) -> Result<(), ReadError> {
        if packing.len() > MAX_LAYERS {
            return Err(Refusal::Unsupported { what: "packed over and over", advice: "unpack it first" }.into());
        }
        let with_layer = |layer| [packing, &[layer]].concat();
        let mut magic = Vec::new();
        bytes.open(self.options.limits)?.take(MAGIC_BYTES).read_to_end(&mut magic)?;
        let contents = match Magic::of(&magic) {
            Some(Magic::Compressed(codec)) => {
                return self.visit(Packed::Compressed(codec, bytes.into()), &with_layer(codec.name()), member);
            }
            Some(Magic::Zip) => {
                let file = bytes.seekable(self.options)?;
                let archive = Archive::new(file.clone())?;
                match Workbook::in_archive(file, &archive, self.options.limits)? {
                    Some(workbook) => self.sheets(&workbook)?,
                    None => return self.visit_archive(&archive, &with_layer("zip")),
                }
            }
            Some(Magic::Compound) => self.sheets(&Workbook::in_compound_file(bytes.seekable(self.options)?)?)?,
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
        if self.found.len() > MAX_PARTS {
            return Err(Part::several(self.found[..MAX_PARTS].iter()).into());
        }
        Ok(())
    }

    fn sheets(&self, workbook: &Workbook) -> io::Result<Vec<Content>> {
        let sheets = workbook.sheets(self.dialect.sheet.as_deref(), self.options.limits)?;
        Ok(sheets.into_iter().map(Content::Sheet).collect())
    }

    fn visit_archive(&mut self, archive: &Archive, packing: &[&'static str]) -> Result<(), ReadError> {
        let zip_layers = packing.iter().filter(|layer| **layer == "zip").count();
        if zip_layers > 1 {
            return Err(Refusal::Unsupported { what: "an archive within an archive", advice: "unpack it first" }.into());
        }
        for (index, name) in archive.data_files(self.dialect.member.as_ref(), self.options.limits)? {
            self.visit(Packed::Member(archive.clone(), index), packing, Some(&name))?;
        }
        Ok(())
    }
}
