//! Takes a reader of bytes and gives a look-ahead buffer that always holds a whole row.

use std::io::{self, Read};

use crate::container::Stream;

/// A buffered stream that always shows more bytes at once than any row may have.
pub(crate) struct LookaheadBuffer {
    input: Stream,
    buffer: Vec<u8>,
    start: usize,
    lookahead: usize,
    at_end: bool,
}

impl LookaheadBuffer {
    pub fn new(input: Stream, lookahead: usize) -> Self {
        Self { input, buffer: Vec::new(), start: 0, lookahead, at_end: false }
    }

    pub fn over(bytes: &[u8], lookahead: usize) -> Self {
        Self { buffer: bytes.to_vec(), at_end: true, ..Self::new(Box::new(io::empty()), lookahead) }
    }

    /// What is still to be read: all of it, or more than `lookahead` bytes.
    #[inline]
    pub fn ahead(&mut self) -> io::Result<&[u8]> {
        if !self.at_end && self.buffer.len() - self.start <= self.lookahead {
            self.refill()?;
        }
        Ok(&self.buffer[self.start..])
    }

    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        self.buffer.drain(..self.start);
        self.start = 0;
        let wanted = self.lookahead + (1 << 20);
        self.at_end = self.input.by_ref().take(wanted as u64).read_to_end(&mut self.buffer)? < wanted;
        Ok(())
    }

    /// Moves on over bytes that [`ahead`](Self::ahead) has shown, and returns them.
    pub fn take(&mut self, count: usize) -> &[u8] {
        self.start += count;
        &self.buffer[self.start - count..self.start]
    }
}
