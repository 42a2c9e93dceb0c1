use std::io::{Chain, Cursor, Read};
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};
use tidemark_pipeline::Stream;

use crate::chunk::ChunkBuilder;
use crate::layout::Layout;
use crate::records::{Record, Records};
use crate::{Chunk, Load, ReadAs, ReadError, content};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

type Decoded<R> = DecodeReaderBytes<Chain<Cursor<Vec<u8>>, R>, Vec<u8>>;

/// Reads one file as rows of one stream.
pub struct Reader<R> {
    stream: Arc<Stream>,
    records: Records<Decoded<R>>,
    layout: Layout,
    encoding: &'static Encoding,
}

/// What a first pass over a file found.
#[derive(Clone, Debug)]
pub struct Survey {
    pub read_as: ReadAs,
    pub ignored_columns: Vec<String>,
    pub missing_columns: Vec<String>,
    pub rows: u64,
    /// Whether the rows come as a single [`Chunk`].
    pub is_one_chunk: bool,
}

impl<R: Read> Reader<R> {
    pub fn open(stream: Arc<Stream>, mut input: R) -> Result<Self, ReadError> {
        let mut mark = Vec::new();
        input.by_ref().take(3).read_to_end(&mut mark)?;
        let marked = Encoding::for_bom(&mark);
        mark.drain(..marked.map_or(0, |(_, length)| length));
        let encoding = marked.map(|(encoding, _)| encoding).or(stream.dialect.encoding).unwrap_or(UTF_8);
        // UTF-8 passes through undecoded, so that a bad byte rejects its row instead of turning into U+FFFD.
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding((encoding != UTF_8).then_some(encoding))
            .bom_sniffing(false)
            .build(Cursor::new(mark).chain(input));

        let mut records = Records::new(decoded);
        let head = records.ahead()?;
        content::require_csv(head)?;
        let layout = Layout::detect(&stream, head)?;
        Ok(Self { stream, records, layout, encoding })
    }

    /// Reads to the end without parsing a value. After it succeeds, a second reader of the file refuses nothing.
    pub fn survey(mut self) -> Result<Survey, ReadError> {
        let (mut rows, mut bytes, mut is_one_chunk) = (0, 0, true);
        while self.next_row(|_, record| {
            is_one_chunk &= !Chunk::is_full(rows, bytes);
            (rows, bytes) = (rows + 1, bytes + record.raw.len());
            Ok(())
        })? {}
        let read_as = ReadAs {
            format: "csv".to_owned(),
            encoding: self.encoding.name().to_lowercase(),
            delimiter: char::from(self.layout.delimiter).to_string(),
            header_line: self.layout.header.as_ref().map(|header| header.line),
        };
        let ignored_columns = self.layout.header.map(|header| header.ignored).unwrap_or_default();
        let missing = self.stream.fields.iter().zip(&self.layout.cells).filter(|(_, cell)| cell.is_none());
        let missing_columns = missing.map(|(field, _)| field.column.name.clone()).collect();
        Ok(Survey { read_as, ignored_columns, missing_columns, rows: rows as u64, is_one_chunk })
    }

    /// Passes over rows that an earlier attempt at the same load has stored.
    pub fn skip(&mut self, rows: u64) -> Result<(), ReadError> {
        for _ in 0..rows {
            self.next_row(|_, _| Ok(()))?;
        }
        Ok(())
    }

    /// The next rows. Past the end of the file, the chunk is empty.
    pub fn next_chunk(&mut self, load: &Load) -> Result<Chunk, ReadError> {
        let stream = Arc::clone(&self.stream);
        let mut chunk = ChunkBuilder::new(&stream, load);
        while !chunk.is_full() && self.next_row(|layout, record| Ok(chunk.push(layout, record)?))? {}
        Ok(chunk.finish()?)
    }

    /// Gives `take` the next record that is not a title, a header or a blank line. False at the end.
    fn next_row(
        &mut self,
        take: impl FnOnce(&Layout, &Record<'_>) -> Result<(), ReadError>,
    ) -> Result<bool, ReadError> {
        while let Some(record) = self.records.next(self.layout.delimiter)? {
            // Files joined end to end repeat their header, and perhaps their byte-order mark.
            let unmarked = record.raw.strip_prefix(BYTE_ORDER_MARK).unwrap_or(record.raw);
            let header = self.layout.header.as_ref();
            if !record.is_blank() && header.is_none_or(|header| record.line > header.line && unmarked != header.raw) {
                return take(&self.layout, &record).map(|()| true);
            }
        }
        Ok(false)
    }
}
